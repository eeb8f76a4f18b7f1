"""The paper's peridynamic neural operator, and nothing else."""
