import numpy as np
import pytest
import torch
from scipy.special import wofz

from torchinv.physics.faddeeva import faddeeva


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-6), (torch.float64, 1e-13)])
def test_agrees_with_scipy_from_core_to_far_wing(dtype, tolerance, device):
    x = np.r_[np.linspace(-12, 12, 1001), np.geomspace(12, 1e6, 50)][:, None]
    a = np.r_[0, np.geomspace(1e-4, 20, 30)]
    re, im = faddeeva(*(torch.tensor(v, dtype=dtype, device=device) for v in (x, a)))
    assert np.abs(re.cpu().numpy() + 1j * im.cpu().numpy() - wofz(x + 1j * a)).max() < tolerance


def test_derivative_rule_matches_finite_differences_in_both_modes():
    x = torch.linspace(-5, 5, 6, dtype=torch.float64)[:, None].requires_grad_()
    a = torch.tensor([0.05, 0.7], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(faddeeva, (x, a), check_forward_ad=True)
    assert torch.autograd.gradgradcheck(faddeeva, (x, a))
