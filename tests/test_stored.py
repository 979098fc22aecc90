"""Files that earlier releases wrote must load for ever. Add to tests/stored; never rewrite it.

The suffix is the checkpoint format. Beside each file, `expected` holds inputs and what it gave.
"""

import pytest
import torch
from torch.testing import assert_close

from tests.helpers import ROOT
from tests.test_lightning import loader, trainer
from torch_ksd import lightning
from torch_ksd.lightning.checkpoints import FORMAT_VERSION

STORED = ROOT / "tests/stored"
KINDS = ["PoseModule", "MKSDEModule", "KSDEMModule"]


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_checkpoint_gives_what_it_gave_and_resumes(kind, version):
    path = STORED / f"{kind}-{version}.ckpt"
    batch, expected = torch.load(STORED / f"expected-{version}.pt")[kind]
    module = getattr(lightning, kind).load_from_checkpoint(path)
    found = module.predictor()(batch[0]) if kind == "PoseModule" else module.density.score(batch[0])
    assert_close(found, expected, rtol=1e-4, atol=1e-4)
    runner = trainer(max_epochs=2)
    runner.fit(module, loader(*batch), ckpt_path=path, weights_only=True)
    assert runner.global_step > torch.load(path)["global_step"]
