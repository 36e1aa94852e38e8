"""The digest by which a run knows that the user's own code has changed."""

import pytest

from deepinc.runs.digest import code_digest


@pytest.mark.parametrize(
    "code",
    [
        "SIZES = {'a': NUMBER}\ndef main(): return [SIZES[k] for k in 'a']",
        "class Base:\n    size = NUMBER\nclass main(Base): pass",
        "def make(size):\n    return lambda: size\nmain = make(NUMBER)",
        "class Part:\n    @staticmethod\n    def f(x=NUMBER): pass\ndef main(): return Part()",
        "import torch\n@torch.no_grad()\ndef main(): return NUMBER",
        "from pytorch_lightning.callbacks import LambdaCallback as L\nmain = L(lambda: NUMBER)",
    ],
)
def test_a_digest_follows_whatever_the_code_refers_to(code):
    def digest(number):
        exec(code.replace("NUMBER", number), names := {"__name__": "__main__"})
        return code_digest(names["main"])

    assert digest("1") == digest("1") != digest("2")
