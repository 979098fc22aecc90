"""The modules under which earlier releases pickled their objects, and which have moved or gone.

A name that is asked of one of them is looked up wherever it lives today. So moving a file needs
only its old name here.
"""

import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each stands for all the modules below it too.
_OLD_MODULES = """
    analysis densities estimation export families files gof heads integrals kernels losses
    manifolds means mixtures predictors sampling tasks vision widths data.arrays data.bop
    data.cells data.conversions data.depth data.detection data.imu data.keypoints data.layouts
    data.points data.rows data.shapes data.sifting data.sources data.table_files data.tables
    data.text lightning.commands lightning.demo stein.adaptive stein.blocks stein.counts
    stein.memory lightning.calibration lightning.image_loading plots.modes plots.nets plots.poses
    lightning.recipes
""".split()  # noqa: SIM905
_RENAMED = {"FamilyHead": "CallableHead"}


class Retired:
    """Stands in for the objectives, stencils and hooks of an old loss, until they are dropped."""


def _find(name: str) -> Any:
    """Today's class or function for a `name` in one of the old modules."""
    if name.startswith("__"):  # as tools ask of every module, which must not load the library
        raise AttributeError(name)
    package = sys.modules["torch_ksd"]
    stem = "RotationTranslation" if name == "PoseHead" else name.removesuffix("Head")
    if stem != name and stem in package.__all__ and stem not in ("Family", "Mixture"):
        family = getattr(package, stem)
        head = type(family.head(family.default_manifold))
        head.family = family  # which the heads of 0.1.0 did not hold
        return head
    if name.endswith(("Objective", "Stencil", "_aliases")):
        return Retired
    if name in package.__all__:
        return getattr(package, name)
    for key, module in list(sys.modules.items()):
        found = vars(module).get(_RENAMED.get(name, name)) if key.startswith("torch_ksd.") else None
        if getattr(found, "__module__", None) == key:
            return found
    raise AttributeError(name)


class OldPaths:
    """An entry for `sys.meta_path`, which is asked only for modules that do not exist."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        old = any(f"{name}.".startswith(f"torch_ksd.{each}.") for each in _OLD_MODULES)
        return ModuleSpec(name, self, is_package=True) if old else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _find


def keep_old_paths() -> None:
    finder, name = OldPaths(), "torch_ksd.data.keypoints"
    sys.meta_path.append(finder)
    # Importing this one would put it in the place of the function of the same name.
    sys.modules[name] = ModuleType(name)
    finder.exec_module(sys.modules[name])
