import pytest
import torch
from torch.utils import _pytree as pytree  # noqa: PLC2701

torch.set_num_threads(1)

# PyTorch takes one kind of accelerator, and must know of it before its first backward pass.
if not torch.cuda.is_available():
    from tests import stand_in as stand_in_device


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def device(monkeypatch):
    """CUDA, or without it a stand-in. Both raise when they meet a CPU tensor."""
    if torch.cuda.is_available():
        return torch.device("cuda", 0)
    make = torch.tensor

    def tensor(data, *, device=None, **options):
        """BoTorch makes tensors from lists on the device, which the stand-in cannot do itself."""
        if device is None or torch.device(device).type != stand_in_device.DEVICE.type:
            return make(data, device=device, **options)
        data = pytree.tree_map_only(torch.Tensor, torch.Tensor.cpu, data)
        return make(data, device="cpu", **options).to(device)

    monkeypatch.setattr(torch, "tensor", tensor)
    return stand_in_device.DEVICE


@pytest.fixture
def stand_in():
    if torch.cuda.is_available():
        pytest.skip("the stand-in device cannot be registered beside CUDA")
    return stand_in_device
