"""What a model of `build_model` remembers of its net and scenarios, so that its solution can be written back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandapower as pp

from pp_blackstart.study.scenario import Scenario
from pp_blackstart.support.errors import BlackstartError, listing
from pp_blackstart.tables.fingerprint import fingerprint
from pp_blackstart.tables.record import read_record

# A margin for the rounding of a saved file.
_CHECKSUM_TOLERANCE = 1e-10


@dataclass(frozen=True)
class ModelOrigin:
    """The inputs of a model.

    Attributes:
        scenarios: The scenarios as the user gave them.
        settings: The settings that the user had configured.
        checksums: The fingerprint of the net's working copy.
    """

    scenarios: Sequence[Scenario]
    foresight: bool
    settings: dict[str, Any]
    checksums: dict[str, float]

    @staticmethod
    def of(working: pp.pandapowerNet, scenarios: Sequence[Scenario], *, foresight: bool) -> "ModelOrigin":
        """Return the origin of a model that is built from this working copy of a net."""
        return ModelOrigin(scenarios, foresight, dict(read_record(working)["settings"]), fingerprint(working))

    def refuse_other_net(self, working: pp.pandapowerNet) -> None:
        """Raise an error unless this working copy is of the net that the model was built from, unchanged."""
        differences = [
            f"net.{key}"
            for key, checksum in fingerprint(working).items()
            if not math.isclose(checksum, self.checksums[key], rel_tol=1e-12, abs_tol=_CHECKSUM_TOLERANCE)
        ]
        settings = read_record(working)["settings"]
        names = sorted(settings | self.settings)
        differences += [f"the setting {name}" for name in names if settings.get(name) != self.settings.get(name)]
        if differences:
            raise BlackstartError(
                f"The model is of another net, or the net has changed since build_model(): {listing(differences)} "
                "differ. Pass the net that it was built from, or build it again."
            )


def origin_of(model: object) -> ModelOrigin:
    """Return a model's origin, or raise an error if it does not come from `build_model`."""
    origin = getattr(model, "origin", None)
    if not isinstance(origin, ModelOrigin):
        raise BlackstartError(f"model must be a model that build_model() has returned, not {type(model).__name__}.")
    return origin
