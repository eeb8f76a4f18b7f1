"""The paper's objective and Algorithm 1, as pure functions of one frame."""
