"""The built-in encoders. A new one is a frozen dataclass of options, listed here.

Called with the width of its input, an encoder builds a causal torch module. torch is imported
only then.
"""

from deepinc.learners.neural.encoders.options import GRU, LSTM, Transformer

ENCODERS: dict[str, type] = {"gru": GRU, "lstm": LSTM, "transformer": Transformer}
