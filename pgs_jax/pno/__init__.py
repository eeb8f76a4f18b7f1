"""The peridynamic neural operator: bonds, material, static solver, training and prediction."""
