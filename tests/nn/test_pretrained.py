"""`Pretrained` on small models of `transformers` with random weights."""

import pickle

import pytest
import torch
from torch.testing import assert_close

from tests.cli.test_cli import _work_in  # noqa: F401
from torch_ksd.networks import Pretrained

transformers = pytest.importorskip("transformers")

# With no layers of attention, each token depends on its own patch alone.
UNMIXED = {"hidden_size": 8, "num_attention_heads": 2, "num_hidden_layers": 0}
UNMIXED |= {"image_size": 16, "patch_size": 4}
MODELS = {
    "deit": UNMIXED,
    "dinov2_with_registers": UNMIXED,
    "yolos": UNMIXED | {"image_size": [16, 16], "use_mid_position_embeddings": False},
    "swin": {"patch_size": 2, "embed_dim": 4, "depths": [0, 0], "num_heads": [1, 1]},
    "convnext": {"hidden_sizes": [6], "depths": [0], "num_stages": 1},
}


def built(kind, dtype=torch.float32, **settings):
    config = transformers.AutoConfig.for_model(kind, **settings)
    transformers.AutoModel.from_config(config).to(dtype).save_pretrained(kind)
    return Pretrained(kind, hidden=[8]).eval()


@pytest.mark.parametrize("kind", MODELS)
def test_each_quarter_of_an_image_reaches_its_own_place(kind):
    network = built(kind, **MODELS[kind])
    network.top = torch.nn.Unflatten(1, (-1, 4))
    for height, width in [(16, 16), (32, 8), (8, 24)]:
        images = torch.rand(1, 3, 2, height // 2, 2, width // 2).repeat(5, 1, 1, 1, 1, 1)
        for quarter in range(4):
            images[quarter, :, quarter // 2, :, quarter % 2] = 0
        pooled = network(images.view(5, 3, height, width))
        assert ((pooled[:4] - pooled[4]).abs().amax(1) > 1e-4).equal(torch.eye(4).bool())


def test_half_precision_weights_and_pickles_give_the_mean_of_each_quarters_tokens():
    network = pickle.loads(pickle.dumps(built("dinov2", torch.float16, **UNMIXED)))
    images = torch.rand(2, 3, 16, 16)
    tokens = network.model(images).last_hidden_state[:, 1:].view(2, 2, 2, 2, 2, 8)
    assert_close(network(images), network.top(tokens.mean((2, 4)).movedim(-1, 1).flatten(1)))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_what_cannot_work_is_named():
    with pytest.raises(ValueError, match=r"vit_mae gives other features .* shuffles"):
        built("vit_mae", **UNMIXED)
    network = built("dinov2", **UNMIXED)
    with pytest.raises(ValueError, match=r"dinov2, .* cannot take those of \[3, 2, 16\]"):
        network(torch.rand(1, 3, 2, 16))
    with pytest.warns(UserWarning, match="does not see the right and bottom edges"):
        network(torch.rand(1, 3, 19, 19))
    network = built("convnext", **MODELS["convnext"] | {"depths": [1]})
    traced = torch.jit.trace(network, torch.rand(1, 3, 16, 16))
    with pytest.raises(RuntimeError, match="size"):
        traced(torch.rand(1, 3, 20, 20))
