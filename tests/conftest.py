import pytest
import torch
import torch._lazy.ts_backend

torch.set_num_threads(1)
torch._lazy.ts_backend.init()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["lazy", "cuda"])
def device(request):
    """A device other than the CPU. The lazy one raises when it meets a CPU tensor."""
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    return torch.device(request.param)
