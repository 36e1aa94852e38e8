"""torch's GRU, with its derivative written out.

On a CPU, torch records a dozen small operations at each step, which was a third of a long fit.

    r, z = sigmoid(x_rz + W_rz h),   n = tanh(x_n + r (W_n h + b_n)),   h' = (1 - z) n + z h
"""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional


def run_gru(cell: nn.GRU, steps: Float[Tensor, "n T width"]) -> Float[Tensor, "n T hidden"]:
    x = steps.permute(1, 2, 0).contiguous()  # subjects last, so that each gate is contiguous
    for layer, weights in enumerate(cell.all_weights):
        x = _Layer.apply(functional.dropout(x, cell.dropout, cell.training and layer > 0), *weights)
    return x.permute(2, 0, 1)


class _Layer(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, w_x: Tensor, w_h: Tensor, b_x: Tensor, b_h: Tensor) -> Tensor:
        (steps, _, size), hidden = x.shape, w_h.shape[1]
        gates = torch.baddbmm(b_x[:, None], w_x.expand(steps, -1, -1), x)
        r, z, inner = gates.chunk(3, 1)
        n, h = inner.clone(), x.new_zeros(steps + 1, hidden, size)
        inner.zero_()  # it becomes W_n h + b_n
        gates += b_h[:, None]
        parts = gates, gates[:, : 2 * hidden], r, z, inner, n, h[:-1], h[1:]
        for all_s, rz_s, r_s, z_s, inner_s, n_s, before, after in zip(*parts, strict=True):
            all_s.addmm_(w_h, before)
            rz_s.sigmoid_()
            torch.lerp(n_s.addcmul_(r_s, inner_s).tanh_(), before, z_s, out=after)
        ctx.save_for_backward(x, w_x, w_h, b_x, b_h, gates, n, h)
        return h[1:]

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor | None, ...]:
        x, w_x, w_h, b_x, b_h, gates, n, h = ctx.saved_tensors
        if torch.is_grad_enabled():  # this gradient is itself to be differentiated
            return _torchs_gradients([x, w_x, w_h, b_x, b_h], pull)
        (r, z, inner), pull = gates.chunk(3, 1), pull.clone(memory_format=torch.contiguous_format)
        # The slopes of h' in the arguments of r, z and n, for all steps at once.
        by_n = (1 - z) * (1 - n * n)
        by_inner = by_n * r
        slopes = torch.stack([by_inner * inner * (1 - r), (h[1:] - n) * (1 - z), by_inner], 1)
        flat, back, pulls = slopes.flatten(1, 2), w_h.T.contiguous(), pull.unbind()
        parts = slopes, flat, z, pulls, (torch.zeros_like(pulls[0]), *pulls[:-1])
        for slope, flat_s, z_s, now, before in reversed([*zip(*parts, strict=True)]):
            slope.mul_(now)
            before.addcmul_(z_s, now).addmm_(back, flat_s)
        of_w_h, of_b_h = (flat @ h[:-1].mT).sum(0), flat.sum((0, 2))
        torch.mul(by_n, pull, out=slopes[:, 2])  # the input reaches n without passing r
        of_x = w_x.T.expand(len(x), -1, -1) @ flat
        return of_x, (flat @ x.mT).sum(0), of_w_h, flat.sum((0, 2)), of_b_h


def _torchs_gradients(inputs: list[Tensor], pull: Tensor) -> tuple[Tensor | None, ...]:
    """The same through torch's own GRU, which is slower but can be differentiated again."""
    x, *weights = inputs
    first = x.new_zeros(1, x.shape[2], weights[1].shape[1])
    states = torch.gru(x.mT, first, weights, True, 1, 0.0, False, False, False)[0].mT
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    gradients = iter(torch.autograd.grad(states, wanted, pull, create_graph=True))
    return tuple(next(gradients) if tensor.requires_grad else None for tensor in inputs)
