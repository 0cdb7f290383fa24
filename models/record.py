"""What a result remembers of its model, so that it can be read without it.

A posterior holds the record as the labels of a constant, and a ``MapFit`` as its ``about``. Both are text,
which any NetCDF file can keep. This is the only module that writes or reads that text.
"""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

HIDDEN = "___"
"""In a model, the names of the constants below end so. PyMC then leaves them out of its drawings."""
ABOUT = "shrinkzoo"
"""The constant whose labels are the record. With it, a result from plain ``pm.sample`` can be read too."""
SIZES, MEMBERS = "shrinkzoo_group_size", "shrinkzoo_members"
"""The constants that give each group's size, and the column positions of all their members in turn."""
GROUP_OF = "shrinkzoo_group_of_member"
"""The constant that gives the group of each entry in ``MEMBERS``, and so outlives a dropped group."""
BY_FEATURE = "shrinkzoo_feature_"
"""The prefix of the constants that hold ``Design.by_feature``, and what says which effects are sizeable."""
SHAPE, AXIS = "shrinkzoo_shape", "shrinkzoo_axis"
"""The constant that gives the fitted length of each of a regression's dimensions, and its own dimension."""
PLACES = {role: f"shrinkzoo_place_of_{role}" for role in ("feature", "covariate", "group")}
"""The constants that give each label's place. A group's is where its members start in ``MEMBERS``."""
LOADINGS = "shrinkzoo_background_loadings"
"""The constant that holds ``Background.loadings``."""
SWEEPS = "shrinkzoo_sweeps"
"""In ``sample_stats``: the sweeps behind each draw. It also shows which step drew them."""
INCLUSION = "inclusion_probability"
"""In ``sample_stats``: each chain's Rao-Blackwellised inclusion probabilities."""
ACCEPTANCE = "acceptance_of_"
"""In ``sample_stats``: the prefix of each chain's share of accepted proposals, for each kind of move."""
UNIT = "shrinkzoo_unit"
"""In ``sample_stats``: a term's unit, which its record was written too early to hold."""
POTENTIALS, ROW_POTENTIALS = "shrinkzoo_potentials", "shrinkzoo_row_potentials"
"""In ``sample_stats``, if there are any: how many the model has, and how many read the linear predictor."""
AROUND = "shrinkzoo_around_"
"""The prefix of what a result keeps of the likelihood that its terms are added in: see ``around``."""
SWITCH = "group_on"
"""Where groups overlap under a point mass, the variable that says which are on."""
RATIO, RAW = "background_ratio", "background_raw"
"""A background's free variables: its variance over the noise's, and its coefficient on each component."""
SHARES = ("background_share", "sparse_share")
"""Of the variance that the covariates leave. They are deterministic."""


@dataclass(frozen=True, kw_only=True)
class Record:
    """What does not apply is None."""

    prior: str
    family: str
    coefficients: list[str]
    """Which of "beta", "intercept" and "covariate_effect" the model has."""
    offset: Literal["none", "known", "model"]
    point_mass: Literal["feature", "group"] | None = None
    overlap: Literal["any"] | None = None
    """Of groups that overlap under a point mass: how many of its groups a feature needs to be on."""
    spread: float | None = None
    """Sigma or the dispersion, where it is not learned."""
    success: str | None = None
    """The level of a binary response that was coded as 1."""
    levels: list[Any] | None = None
    """Of an ordinal response."""
    held: dict[str, Any] | None = None
    """Those of a family's own parameters that are not learned, unless it is a GLM."""
    link: str | None = None
    """Of pathway weights."""
    notable_weight: float | None = None
    """The weight beyond which a pathway stands out."""
    mixture: dict[str, Any] | None = None
    """Of a continuous prior with groups: its ``law``, ``exponent``, ``weights`` and ``follows_noise``."""
    width: int | None = None
    """The number of columns in X, constant ones included. Format 1 lacks it."""
    formula: str | None = None
    alleles: list[str] | None = None
    """What the numbers of each feature's alleles stand for."""
    covariate_width: int | None = None
    covariate_positions: list[int] | None = None
    """With ``covariate_width``, only where some covariates were constant and left out."""
    covariate_fill: list[float] | None = None
    covariate_centre: list[float] | None = None
    """Where the linear predictor is measured from the columns' means."""
    covariate_alleles: dict[str, list[str]] | None = None
    background: Literal["features", "matrix"] | None = None
    components: int | None = None
    """Of the background."""
    relationship: list[float] | None = None
    """What a relationship matrix was divided by, its mean diagonal, and its ``own_range``."""
    varying: list[dict[str, Any]] | None = None
    """Each term of varying effects: see ``Varying.recorded``."""
    normal_unit: float | None = None
    """The standard deviation that such a term's or a background's ratio is relative to, unless it is the
    noise's."""
    statistics: Literal["z", "beta"] | None = None
    """Of a fit to summary statistics. From "z" alone, effects are in standard deviations of the features."""
    sample_size: int | None = None
    """Of those statistics."""
    notes: Mapping[str, str] = field(default_factory=dict)
    """For the user to read, such as the values at which hyperparameters were held."""

    @property
    def large_weights_shrink(self) -> bool:
        """Whether it is a large ``group_weight``, rather than a small one, that shrinks its group hard."""
        return self.prior == "hierarchical_cauchy" or self.link == "identity"

    def to_text(self) -> dict[str, str]:
        values = {name: getattr(self, name) for name in _FIELDS}
        written = {name: _codec(name)[0](value) for name, value in values.items() if value is not None}
        return dict(self.notes) | written

    @classmethod
    def from_text(cls, text: Mapping[str, str]) -> "Record":
        values = {name: _codec(name)[1](text[name]) for name in _FIELDS if name in text}
        return cls(**values, notes={key: value for key, value in text.items() if key not in _FIELDS})

    def to_labels(self) -> list[str]:
        return [f"{key}={value}" for key, value in self.to_text().items()]

    @classmethod
    def from_labels(cls, labels: Iterable[Any]) -> "Record":
        return cls.from_text(dict(str(label).split("=", 1) for label in labels))


_FIELDS = [each.name for each in fields(Record) if each.name != "notes"]
_AS_JSON = (
    "alleles",
    "covariate_fill",
    "covariate_centre",
    "covariate_alleles",
    "levels",
    "held",
    "mixture",
    "relationship",
    "varying",
)
_Codec = tuple[Callable[[Any], str], Callable[[str], Any]]


def _codec(name: str) -> _Codec:
    """How a field is written and read."""
    if name in ("spread", "notable_weight", "normal_unit"):
        return str, float
    if name in ("width", "covariate_width", "components", "sample_size"):
        return str, int
    if name in _AS_JSON:
        return json.dumps, json.loads
    if name == "coefficients":
        return " ".join, str.split
    if name == "covariate_positions":
        return lambda values: " ".join(map(str, values)), lambda text: list(map(int, text.split()))
    return str, str
