"""Files that earlier releases wrote must load for ever. Add to tests/stored; never rewrite it.

The suffix is the checkpoint format, or else the release. Beside each checkpoint, `expected` holds
inputs and what it gave.
"""

import copy
import pickle
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import ROOT
from tests.lightning.test_lightning import loader, trainer
from tests.mixtures import SPACES
from tests.pickled import ScaledHead, later_objects, objects, results
from torch_ksd import lightning
from torch_ksd.lightning.checkpoints import FORMAT_VERSION

STORED = ROOT / "tests/stored"
# The values of the other losses were wrong far from the mode in 0.1.0. Their gradients were right.
UNCORRECTED = {f"loss: {name}" for name in ("sets", "Student", "Student's head", "exponential")}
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


def test_pickles_from_before_calibration_predict_as_they_did_and_can_be_calibrated():
    stored = torch.load(STORED / "pickles-1.pt", weights_only=False)
    loss, predictor, (inputs, labels) = stored["loss"], stored["predictor"], stored["batch"]
    output = predictor.backbone(inputs)
    assert_close(loss(output, labels), tk.KSDLoss(symmetry=loss.symmetry)(output, labels))
    assert_close(predictor(inputs), stored["prediction"])
    assert_close(torch.jit.script(predictor)(inputs), stored["prediction"])
    assert loss.out_features == 9
    assert tk.calibrate(loss, output, labels).region(output, 0.5).contains(labels).sum() == 9


@pytest.mark.parametrize("space", SPACES)
def test_a_stored_calibrated_mixture_gives_what_it_gave(space):
    """This pins how `MixtureHead` reads its outputs, on which every trained network depends."""
    module = lightning.PoseModule.load_from_checkpoint(STORED / f"mixture-{space}-1.ckpt")
    inputs, labels, log_prob, covered = torch.load(STORED / "expected-mixtures-1.pt")[space]
    output = module(inputs)
    assert_close(module.loss.density(output).log_prob(labels), log_prob, rtol=1e-4, atol=1e-4)
    assert module.loss.region(output, 0.5).contains(labels).equal(covered)


def test_every_kind_of_pickled_loss_predictor_and_density_gives_what_it_gave():
    stored = torch.load(STORED / "objects-1.pt", weights_only=False)
    assert len(stored) > 60
    for name, (value, arguments, expected) in stored.items():
        found = results(value, arguments)
        if name.startswith("loss") and name not in UNCORRECTED:
            found, expected = found[1:], expected[1:]  # the gradient and the state
        assert_close(found, expected, msg=lambda text, n=name: f"{n}: {text}")


def test_so_does_every_kind_that_came_with_the_second_release():
    stored = torch.load(STORED / "objects-0.2.0.pt", weights_only=False)
    assert stored.keys() == later_objects().keys()
    for name, (value, arguments, expected) in stored.items():
        found = results(value, arguments)
        if name.startswith("predictor: mixture"):  # whose modes were wrong, but not its density
            expected = [*stored[name.replace("predictor", "density")][0].modes(2), expected[-1]]
        assert_close(found, expected, rtol=1e-4, atol=1e-4, msg=lambda t, n=name: f"{n}: {t}")


def test_a_stored_model_of_photographs_keeps_its_normalisation_and_calibration(tmp_path):
    module = lightning.PoseModule.load_from_checkpoint(STORED / "photographs-0.2.0.ckpt").eval()
    images, labels, prediction, covered = torch.load(STORED / "expected-photographs-0.2.0.pt")
    assert module.input_normalization.is_fitted()
    assert module.loss.region(module(images), 0.5).contains(labels).equal(covered)
    module.export(tmp_path / "model.pt")
    pickled = torch.load(STORED / "photographs-predictor-0.2.0.pt", weights_only=False)
    for model in (torch.jit.load(tmp_path / "model.pt"), pickled, torch.jit.script(pickled)):
        assert_close(model(images), prediction, rtol=1e-4, atol=1e-4)


def test_an_old_pickle_loads_where_nothing_has_imported_the_package():
    code = f"import torch; torch.load({str(STORED / 'pickles-1.pt')!r}, weights_only=False)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("source", ["made now", "loaded from 0.1.0"])
def test_what_is_pickled_or_copied_today_gives_the_same_again(source):
    found = (
        objects()
        if source == "made now"
        else torch.load(STORED / "objects-1.pt", weights_only=False)
    )
    for value, arguments, *_ in found.values():
        for again in (pickle.loads(pickle.dumps(value)), copy.deepcopy(value)):
            assert type(again) is type(value)
            assert_close(results(again, arguments), results(value, arguments))


@pytest.mark.parametrize(
    "family", [tk.MixtureHead(3, tk.SE(3)), tk.RotationTranslation, ScaledHead()]
)
def test_so_do_calibrated_losses_with_their_predictors_and_densities(family):
    loss = tk.KSDLoss(family)
    output = torch.randn(20, loss.out_features or 9)
    labels = loss.density(output).sample()
    loss = tk.calibrate(loss, output, labels)
    predictor = tk.TopKPredictor(torch.nn.Identity(), loss)
    p = loss.density(output)
    cases = [(loss, [output, labels]), (predictor, [output]), (p, [labels])]
    for value, arguments in [*cases, (tk.Cayley(torch.eye(3), 2.0).tempered(3.0), [torch.eye(3)])]:
        again = pickle.loads(pickle.dumps(value))
        assert_close(results(again, arguments), results(value, arguments))


@pytest.mark.slow
def test_old_pickles_load_before_any_name_of_the_library_is_used():
    """Imported ahead of torch, the package loads its names only when they are asked for."""
    code = (
        "import sys, torch_ksd, torch\n"
        "assert 'torch_ksd._api' not in sys.modules\n"
        "found = torch.load('tests/stored/objects-1.pt', weights_only=False)\n"
        "assert type(found['loss: sets'][0]) is torch_ksd.KSDLoss\n"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def test_a_mixture_heads_tempered_and_invariant_outputs_mean_what_they_meant():
    head, axis = tk.MixtureHead(5), torch.tensor([[0.0, 0, 1]])
    output, x = torch.randn(4, head.out_features), tk.SO(3).random(4, 3, 3)
    expected = tk.KSDLoss(head, symmetry=tk.Symmetry(continuous=True)).density(output).tempered(3.0)
    own = head.tempered(head.invariant(output, axis), 3.0)
    assert_close(head.density(own).log_prob(x), expected.log_prob(x))
    assert_close(head.mode(own), expected.mode)
    assert_close(head.guide(own), head.guide(output))
