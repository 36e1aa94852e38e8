"""The built-in encoders, as in `deepinc.fit(..., encoder=LSTM(hidden=64))`.

Called with the width of its input, each builds a torch module from (batch, steps, width) to
(batch, steps, hidden).
"""

from deepinc.learners.neural.encoders import GRU, LSTM, Transformer

__all__ = ["GRU", "LSTM", "Transformer"]
