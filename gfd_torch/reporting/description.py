"""What a report knows about a detector, which a study stores beside its tables."""

from typing import NamedTuple

from gfd_torch import catalogue
from gfd_torch.detectors import Detector
from gfd_torch.learned.export import MODELS, SHIPPED, load_detector

# Study folders store a class's place here, so it never changes. A class that is not listed follows.
_FAMILIES = (
    *("nnls", "group_lasso", "covariance_ml", "joint_map", "joint_ml", "amp", "ep", "gibbs"),
    *("learned_amp", "covariance_mlp", "transformer", "unrolled_cd", "universal"),
    *("vamp", "sbl", "cl_mp", "somp"),
)


def _built_in_classes() -> list[type[Detector]]:
    classes = catalogue.CLASSICAL | MODELS
    return [classes[name] for name in dict.fromkeys([*_FAMILIES, *classes])]


class Description(NamedTuple):
    """What a report needs to know about a detector."""

    title: str
    probabilities: bool = False
    bound: bool = False  # a line to compare with, and no rival; its title says if it is a limit
    family: int | None = None  # a built-in class's place among them, which fixes its colour
    user_trained: bool = False  # a built-in network with the user's weights

    @property
    def users_own(self) -> bool:
        return not self.bound and (self.family is None or self.user_trained)

    @property
    def built_in(self) -> type[Detector] | None:
        """Its built-in class, whatever the study calls it."""
        return dict[int | None, type[Detector]](enumerate(_built_in_classes())).get(self.family)

    @classmethod
    def of(cls, detector: Detector | type[Detector], title: str | None = None) -> "Description":
        """`title` is the user's name for it, such as the path of a trained file."""
        its_class = detector if isinstance(detector, type) else type(detector)
        built_in = _built_in_classes()
        inherited = its_class not in built_in and "label" not in {*vars(its_class), *vars(detector)}
        return cls(
            title or (not inherited and detector.label) or its_class.__name__,
            detector.returns_probabilities,
            family=built_in.index(its_class) if its_class in built_in else None,
            user_trained=title is not None and its_class in MODELS.values(),
        )

    @classmethod
    def of_genie(cls, is_bound: bool = True) -> "Description":
        """Under a prior with which a detector can beat the genie, it is drawn but is no bound."""
        return cls("Genie bound" if is_bound else "Genie (not a bound)", bound=True)

    @classmethod
    def of_title(cls, title: str) -> "Description":
        """That of the built-in class with this label, if there is one."""
        matches = [known for known in _built_in_classes() if known.label == title]
        return cls.of(matches[0]) if matches else cls(title)

    @classmethod
    def of_label(cls, label: str) -> "Description":
        """For folders of version 1, which stored labels alone."""
        name = label.removesuffix(catalogue.COOPERATIVE).removesuffix("_one_ap")
        if name == catalogue.GENIE:
            return cls.of_genie()
        if name in SHIPPED:
            return cls.of(load_detector(name))
        known = catalogue.CLASSICAL.get(name) or MODELS.get(name)
        return cls.of(known) if known else cls(label)


TRUE_ACTIVITY = Description("True activity", bound=True)
