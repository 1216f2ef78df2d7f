"""The calls by which a tensor's numbers escape any trace of torch's operations."""

import torch

# These hand a tensor's numbers to Python or to another library.
LEAVING_TORCH = tuple(
    getattr(torch.Tensor, key)
    for key in ("numpy", "tolist", "__array__", "__dlpack__", "apply_", "map_", "map2_")
)
# These copy the numbers of any tensors in a list.
FROM_LISTS = (torch.tensor, torch.as_tensor, torch.asarray, torch.Tensor.new_tensor)
