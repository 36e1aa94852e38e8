"""torch's GRU, with its derivative written out.

On a CPU, torch records a dozen small operations at each step, which was a third of a long fit.
The loops over steps run in numpy, on the tensors' own memory, since its calls cost half as much.

    r, z = sigmoid(x_rz + W_rz h),   n = tanh(x_n + r (W_n h + b_n)),   h' = (1 - z) n + z h
"""

from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional


def run_gru(cell: nn.GRU, steps: Float[Tensor, "n T width"]) -> Float[Tensor, "n T hidden"]:
    """The cell's output for a batch on the CPU, starting from a state of zero."""
    x = steps.permute(1, 2, 0).contiguous()  # subjects last, so that each gate is contiguous
    for layer, weights in enumerate(cell.all_weights):
        x = _Layer.apply(functional.dropout(x, cell.dropout, cell.training and layer > 0), *weights)
    return x.permute(2, 0, 1)


class _Layer(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, w_x: Tensor, w_h: Tensor, b_x: Tensor, b_h: Tensor) -> Tensor:
        (steps, _, size), hidden = x.shape, w_h.shape[1]
        # The sigmoid is (1 + tanh(a / 2)) / 2, as numpy has a fast tanh. So r and z get a / 2.
        halves = torch.where(torch.arange(3 * hidden) < 2 * hidden, 0.5, 1.0)[:, None]
        gates = (halves * w_x).expand(steps, -1, -1) @ x
        n = gates[:, 2 * hidden :] + b_x[2 * hidden :, None]
        gates[:, : 2 * hidden] += (b_x + b_h)[: 2 * hidden, None] / 2
        gates[:, 2 * hidden :] = b_h[2 * hidden :, None]  # it becomes W_n h + b_n
        h = x.new_zeros(steps + 1, hidden, size)
        _forward_steps(*(tensor.numpy() for tensor in (halves * w_h, gates, n, h)))
        ctx.save_for_backward(x, w_x, w_h, b_x, b_h, gates, n, h)
        return h[1:]

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor | None, ...]:
        x, w_x, w_h, b_x, b_h, gates, n, h = ctx.saved_tensors
        if torch.is_grad_enabled():  # this gradient is itself to be differentiated
            return _torchs_gradients([x, w_x, w_h, b_x, b_h], pull)
        (r, z, inner), pull = gates.chunk(3, 1), pull.clone(memory_format=torch.contiguous_format)
        # The slopes of h' in the arguments of r, z and n, for all steps at once.
        slopes, new_share = torch.empty_like(gates), 1 - z
        by_r, by_z, by_inner = slopes.chunk(3, 1)
        by_n = torch.addcmul(new_share, new_share, n.square(), value=-1)
        torch.mul(by_n, r, out=by_inner)
        torch.mul(by_inner, torch.addcmul(inner, inner, r, value=-1), out=by_r)
        torch.mul(h[1:] - n, new_share, out=by_z)
        _backward_steps(*(tensor.detach().numpy() for tensor in (w_h, slopes, z, pull)))
        of_w_h, of_b_h = (slopes @ h[:-1].mT).sum(0), slopes.sum(0).sum(1)
        torch.mul(by_n, pull, out=by_inner)  # the input reaches n without passing r
        of_x = w_x.T.expand(len(x), -1, -1) @ slopes
        return of_x, (slopes @ x.mT).sum(0), of_w_h, slopes.sum(0).sum(1), of_b_h


@np.errstate(all="ignore")  # a training that diverges is reported by its loss
def _forward_steps(w_h: np.ndarray, gates: np.ndarray, n: np.ndarray, h: np.ndarray) -> None:
    """In place, turns the inputs' parts of the gates and of n into their values, and fills h."""
    r, z, inner = np.split(gates, 3, axis=1)
    by_step = gates, gates[:, : 2 * h.shape[1]], r, z, inner, n, h[:-1], h[1:]
    for gates_s, rz_s, r_s, z_s, inner_s, n_s, before, after in zip(*by_step, strict=True):
        gates_s += w_h.dot(before)
        np.tanh(rz_s, out=rz_s)
        rz_s += 1
        rz_s *= 0.5
        n_s += r_s * inner_s
        np.tanh(n_s, out=n_s)
        np.subtract(before, n_s, out=after)
        after *= z_s
        after += n_s


@np.errstate(all="ignore")
def _backward_steps(w_h: np.ndarray, slopes: np.ndarray, z: np.ndarray, pull: np.ndarray) -> None:
    """In place, adds the later steps' pull on h to each step's, and scales `slopes` by it."""
    w_back, by_gate = np.ascontiguousarray(w_h.T), slopes.reshape(len(z), 3, *z.shape[1:])
    for s in range(len(z) - 1, -1, -1):
        by_gate[s] *= pull[s]
        if s:
            pull[s - 1] += z[s] * pull[s] + w_back.dot(slopes[s])


def _torchs_gradients(inputs: list[Tensor], pull: Tensor) -> tuple[Tensor | None, ...]:
    """The same through torch's own GRU, which is slower but can be differentiated again."""
    x, *weights = inputs
    first = x.new_zeros(1, x.shape[2], weights[1].shape[1])
    states = torch.gru(x.mT, first, weights, True, 1, 0.0, False, False, False)[0].mT
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    gradients = iter(torch.autograd.grad(states, wanted, pull, create_graph=True))
    return tuple(next(gradients) if tensor.requires_grad else None for tensor in inputs)
