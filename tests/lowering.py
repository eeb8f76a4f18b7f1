"""What code must be like to run well on a GPU, which can be read from its lowering without one."""

import re


def assert_fit_for_cuda(module: str) -> None:
    """Nothing runs on the host, and no product is left to TensorFloat-32, which keeps only three digits."""
    assert not re.search(r"custom_call @\w*(callback|lapack)", module)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", module)
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []
