"""The keys of a spec, their types and their defaults."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, WithJsonSchema, model_validator

from vptori_cli.core.errors import InputError, Key, excerpt, suggestion
from vptori_cli.core.schedule import WIDTHS
from vptori_cli.runs.spec.numbers import check_separated, even_values, number, tidy
from vptori_cli.systems.data import DEGREES, MAX_AXES, MAX_PERIODS
from vptori_cli.systems.units import LOOSEST_TOLERANCE

Model = TypeVar("Model", bound="Section")

# The largest number of values of ε at which a spec may require a torus.
MAX_OUTPUT_POINTS = 100_000
# The largest number of cases in a sweep.
MAX_CASES = 1_000_000

_NOT_FINITE = re.compile(r"(?i)[-+. ]*(nan|inf|infinity)[-+. ]*")


def _text(value: Any) -> str:
    if getattr(value, "ndim", None) == 0:  # A NumPy scalar.
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError("a value is missing" if value is None else "expected a single number or formula")
    return str(value)


def _number(value: Any) -> float:
    text = _text(value)
    if _NOT_FINITE.fullmatch(text):
        raise InputError(f"{excerpt(text)} is not a finite number")
    return number(text)


def _whole(value: Any) -> int:
    whole = _number(value)
    if whole % 1:
        raise InputError(f"expected a whole number, not {excerpt(value)}")
    return int(whole)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _items(value: Any) -> Any:
    for item in _listed(value):
        check_separated(item)
    return _listed(value)


def _output_points(value: Any) -> Any:
    """Read a list or a range of values of ε. A value given as text is cleared of round-off by `tidy`."""
    if isinstance(value, dict):
        span = validate(RangeSpec, value)
        if span.count > MAX_OUTPUT_POINTS:
            raise InputError(f"count may be at most {MAX_OUTPUT_POINTS:,}")
        return even_values(span.first, span.last, span.count)
    return [tidy(_number(item)) if isinstance(item, str) else item for item in _items(value)]


def _box(value: Any) -> Any:
    if not isinstance(value, Mapping):
        raise InputError(f"this must map variables to their bounds, as in {{x: [0, 1]}}, not {excerpt(value)}")
    return value


def _ends(value: Any) -> list[str | None]:
    """Read the two bounds of a variable. An infinite bound is the same as null, and null for the pair frees both."""
    ends = [None, None] if value is None else value.tolist() if hasattr(value, "tolist") else value
    if not (isinstance(ends, list | tuple) and len(ends) == 2):
        raise InputError(f"expected a pair of bounds, such as [0, 2*pi] or [0, null], not {excerpt(value)}")
    texts = [None if end is None else _text(end) for end in ends]
    for text, sign in zip(texts, ("-", "[+]?"), strict=True):
        if text and _NOT_FINITE.fullmatch(text) and not re.fullmatch(rf"(?i){sign}\.?inf(inity)?", text):
            raise InputError(f"expected a lower bound and then an upper bound, not {excerpt(value)}")
    return [None if text and _NOT_FINITE.fullmatch(text) else text for text in texts]


def _flattened(value: Any) -> str:
    """Rebuild the text of a continued fraction, which YAML has split at the commas."""
    return ", ".join(f"({_flattened(v)})" if isinstance(v, list) else _text(v) for v in _listed(value))


def _lower(value: Any) -> Any:
    return value.strip().lower().replace("\u00d7", "x") if isinstance(value, str) else value


_NUMBER_OR_FORMULA = WithJsonSchema({"type": ["number", "string"]})
Text = Annotated[str, BeforeValidator(_text), _NUMBER_OR_FORMULA]
Number = Annotated[float, BeforeValidator(_number), _NUMBER_OR_FORMULA]
Whole = Annotated[int, BeforeValidator(_whole), WithJsonSchema({"type": ["integer", "string"]})]
Texts = Annotated[list[Text], BeforeValidator(_items, json_schema_input_type=list[Text] | Text)]
Ends = Annotated[
    list[Text | None], BeforeValidator(_ends, json_schema_input_type=tuple[Text | None, Text | None] | None)
]


class Section(BaseModel):
    """A block of a spec. An unknown key is an error, and a key with no value counts as absent."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        return {key: value for key, value in data.items() if value is not None or key not in cls.model_fields}


class RangeSpec(Section):
    """Evenly spaced values, including both ends."""

    first: Number = Field(alias="from")
    last: Number = Field(alias="to")
    count: Annotated[Whole, Field(ge=1, le=MAX_CASES)]


Numbers = Annotated[
    list[Number], BeforeValidator(_output_points, json_schema_input_type=list[Number] | Number | RangeSpec)
]


class UnknownSpec(Section):
    """A value that is defined implicitly by an equation."""

    equation: Text = Field(description="Such as `E - e*sin(E) = t`.")
    guess: Text = Field("0", description="A formula for an initial guess near the intended root.")


def _periodic(value: Any) -> Any:
    """Read a list of axes, or their periods by name. An empty text leaves the period to the system."""
    return value if isinstance(value, dict) else dict.fromkeys(map(_text, _items(value)), "")


def _degree(value: Any) -> int:
    if _whole(value) not in DEGREES:
        raise InputError(f"expected {' or '.join(map(str, DEGREES))}, not {excerpt(value)}")
    return _whole(value)


def _scale(value: Any) -> Any:
    return {_text(key): _text(each) for key, each in value.items()} if isinstance(value, dict) else _text(value)


class TableSpec(Section):
    """Values on a rectangular grid, which a spline makes a function of the formulas."""

    file: str = Field(description="A .npz, HDF5 or netCDF file, relative to this spec.")
    values: Text | None = Field(None, description="The array of values. By default it has the name of the table.")
    axes: Annotated[Texts, Field(min_length=1, max_length=MAX_AXES)] = Field(description="The array for each argument.")
    periodic: Annotated[
        dict[str, Text], BeforeValidator(_periodic, json_schema_input_type=list[str] | str | dict[str, Text])
    ] = Field({}, description="The periodic axes: [t], or with their periods {t: 10}.")
    degree: Annotated[int, BeforeValidator(_degree, json_schema_input_type=Literal[3, 5])] = 5


Box = Annotated[dict[str, Ends], BeforeValidator(_box)]


class FieldSpec(Section):
    """The lines of a magnetic field, in R, Z and phi. The fields of the two files are added."""

    name: str | None = Field(None, description="A label.")
    geqdsk: Text | None = Field(None, description="An axisymmetric equilibrium in a G-EQDSK file.")
    coils: Text | None = Field(None, description="A MAKEGRID coil file.")
    scale: (
        Annotated[str | dict[str, str], BeforeValidator(_scale, json_schema_input_type=Text | dict[str, Text])] | None
    ) = Field(
        None, description="A formula that multiplies the coils' currents, or one for each group: {1: 2e5, trim: eps}."
    )
    periods: Annotated[Whole, Field(ge=1, le=MAX_PERIODS)] | None = Field(
        None, description="By default the coil file's."
    )
    tabulate: bool = Field(False, description="Whether to replace the field by a spline on the domain, for speed.")
    parameters: dict[str, Text] = Field({}, description="Numbers, or formulas in the continued parameter.")
    domain: Box = Field({}, description="Bounds beyond which a line is lost: {R: [0.9, 1.7], Z: [-0.4, 0.4]}.")


class SystemSpec(Section):
    """A system: built in, in a file, or written out. With `name` or `file`, the other keys override that system."""

    name: str | None = Field(None, description="A built-in system (see `vptori systems`), or a label for equations.")
    file: str | None = Field(None, description="A YAML file that holds the system, relative to this spec.")
    variables: Texts | None = Field(None, description="The state variables, with the action last.")
    angles: Texts | None = Field(None, description="The variables that are periodic.")
    period: Text | None = Field(None, description="The angles' period: 1, or 2*pi.")
    parameters: dict[str, Text] = Field({}, description="Numbers, or formulas in the continued parameter.")
    free: Texts | None = Field(None, description="The parameters that are solved for, to hold ω fixed.")
    time: dict[str, Text] | None = Field(None, description="A forced flow's time and its period: {t: 2*pi}.")
    domain: Box = Field({}, description="Bounds beyond which an orbit has escaped: {x: [0, 2], y: [0, null]}.")
    tables: dict[str, TableSpec] = Field({}, description="Gridded data, each of which becomes a function.")
    density: Text | None = Field(None, description="The density of the volume that the system preserves.")
    unknowns: dict[str, UnknownSpec] = Field({}, description="Values that are solved for at each point.")
    hamiltonian: Text | None = Field(
        None, description="A Hamiltonian in place of equations, for [q, p] or [q1, q2, p1, p2]."
    )
    conserved: dict[str, Text] = Field({}, description="Each first integral, by the name of its level.")
    definitions: dict[str, Text] = Field({}, description="Helper values and functions, such as `g(u): sin(u)`.")
    equations: dict[str, Text] = Field({}, description="A formula for each primed variable.")
    start: dict[str, Text] = Field({}, description="A guess at the first torus, in theta1.. and omega1..")


class OmegaSpec(Section):
    """The rotation vector. Give exactly one of `farey`, `value` and `continued_fraction`."""

    farey: str | None = Field(None, description="A Farey path such as ll or ll(rrl); a tail of r is implied.")
    value: Texts | None = Field(None, description="A formula for each component.")
    continued_fraction: (
        Annotated[str, BeforeValidator(_flattened), WithJsonSchema({"type": ["array", "string"]})] | None
    ) = Field(None, description="For circles: [a0, a1, (b1, b2)]; a tail of 1s is implied.")
    shearless: bool = Field(False, description="The circle on which the twist vanishes. It takes one free parameter.")


class EpsilonSpec(Section):
    """The continued parameter and the values at which tori are computed."""

    parameter: str = Field("eps", description="The parameter to continue in.")
    start: Number | None = Field(None, description="Where to start: by default its value under `parameters`, or 0.")
    direction: Annotated[Literal["up", "down"], BeforeValidator(_lower)] | None = Field(
        None, description="By default towards `stop`, or up."
    )
    stop: Number | None = Field(None, description="The final value. By default, as near breakup as the grid allows.")
    include: Numbers = Field([], description="Values at which a torus must be computed.")
    step: Number | None = Field(None, description="A fixed spacing between the saved tori.")
    width: Annotated[Number, Field(ge=WIDTHS[0], le=WIDTHS[1])] | None = Field(
        None, description="If the run ends near breakup, bracket ε_cr to this relative width with orbits."
    )


class GridSpec(Section):
    """Limits on the Fourier grid."""

    n_max: Annotated[Whole, Field(ge=8, le=2**30)] | None = Field(None, description="At most n_max^d points.")
    n_min: Annotated[Whole, Field(ge=4)] = Field(8, description="At least this many points on each axis.")


class SolverSpec(Section):
    """The Newton iteration."""

    tolerance: Annotated[Number, Field(ge=1e-15, le=LOOSEST_TOLERANCE)] = Field(
        1e-12, description="The largest RMS residual."
    )
    solvability: Annotated[Literal["mean", "2x2", "6x6"], BeforeValidator(_lower)] | None = Field(
        None, description="By default `mean`, or `2x2` for the paper's method."
    )


class KeepSpec(Section):
    """Which tori keep their coefficients. Every torus keeps the measurements that a fit needs."""

    last: Annotated[Whole, Field(ge=1)] = Field(4, description="The number of last tori that keep their coefficients.")
    eps: Numbers = Field([], description="Further values at which a torus is computed and kept.")


def _keep(value: Any) -> Any:
    """Expand the short forms of `keep` to the keys of KeepSpec, or to None for "all"."""
    if isinstance(value, list):
        return {"eps": value}
    if isinstance(value, dict):
        return value
    word = _lower(value)
    if isinstance(word, str) and word.isalpha() and word not in ("all", "last"):
        raise InputError(f"expected all, last, a count or a list of values, not {excerpt(value)}")
    if word == "all":
        return None
    return {} if word == "last" else {"last": value}


class RunSpec(Section):
    """A vptori spec."""

    map: SystemSpec | None = None
    flow: SystemSpec | None = None
    field: FieldSpec | None = None
    omega: OmegaSpec | None = None
    through: dict[str, Number] | None = Field(None, description="In place of `omega`: a point of the first torus.")
    epsilon: EpsilonSpec = Field(default_factory=lambda: EpsilonSpec.model_validate({}))
    grid: GridSpec = Field(default_factory=lambda: GridSpec.model_validate({}))
    solver: SolverSpec = Field(default_factory=lambda: SolverSpec.model_validate({}))
    method: Annotated[Literal["adaptive", "paper"], BeforeValidator(_lower)] = "adaptive"
    keep: Annotated[
        KeepSpec | None,
        BeforeValidator(_keep, json_schema_input_type=KeepSpec | Literal["all", "last"] | int | list[Number]),
    ] = Field(None, description="all (the default), last, a count, a list of values, or {last, eps}.")
    output: str | None = Field(None, description="The run file, by default runs/<spec's stem>.h5; may hold {farey}.")
    sweep: dict[str, Any] | None = Field(None, description="For `vptori sweep`: lists of values under dotted keys.")


def validate(model: type[Model], data: Any) -> Model:
    """Check data against a model.

    Parameters
    ----------
    model : type
        A subclass of Section.
    data : object
        The data from a Document.

    Returns
    -------
    Section
        The checked data, as an instance of `model`.

    Raises
    ------
    InputError
        For the first problem that pydantic finds. The error carries the key.
    """
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        # A misspelt key also causes an error about a missing key. Report the misspelling, which is the cause.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    key: Key = error["loc"]
    match error["type"]:
        case "extra_forbidden":
            message = "unknown key" + _hint(model, key, data)
        case "missing":
            message = "this key is required"
        case "value_error":
            message = str(error["ctx"]["error"])
        case "model_type" | "dict_type":
            keys = _keys_at(model, key)
            message = f"expected a block of `key: value` lines{', with ' + ', '.join(keys) if keys else ''}"
            if isinstance(error["input"], str) and re.match(r"[\w']+:\S", error["input"]):
                message += f"; a space is missing after the colon in {excerpt(error['input'])}"
        case "greater_than" | "greater_than_equal" | "less_than_equal":
            ((bound, limit),) = error["ctx"].items()
            words = {"gt": "more than", "ge": "at least", "le": "at most"}[bound]
            message = f"must be {words} {limit:g}, not {error['input']}"
        case "too_short" | "too_long":
            message = f"expected 1 to {MAX_AXES} names"
        case "literal_error":
            message = f"expected {error['ctx']['expected']}, not {excerpt(error['input'])}"
        case "bool_parsing" | "bool_type":
            message = f"expected true or false, not {excerpt(error['input'])}"
        case "string_type":
            message = f"expected a single word or text, not {excerpt(error['input'])}"
        case _:
            message = f"{error['msg']}, not {excerpt(error['input'])}"
    raise InputError(message, key)


def _hint(model: type[Section], key: Key, data: Any) -> str:
    """Suggest the block in which an unknown key belongs, or else a key with a similar spelling."""
    if "tables" in key[:-1]:
        return suggestion(str(key[-1]), TableSpec.model_fields)
    if model is RunSpec and key[0] != "keep":
        blocks = {name: block for name, block in data.items() if isinstance(block, dict)}
        if key[-1] in ("eps", "ε", blocks.get("epsilon", {}).get("parameter")):
            return "; set the continued parameter with epsilon.start and epsilon.stop, or with a command's --eps"
        for kind in ("map", "flow", "field"):
            parameters = blocks.get(kind, {}).get("parameters")
            if isinstance(parameters, dict) and key[-1] in parameters:
                return f"; to set this parameter, use {kind}.parameters.{key[-1]}"
    for section in model.model_fields:
        if key[-1] in _keys_at(model, (section,)):
            return f"; it belongs under `{section}:`" + (" or `flow:`" if section == "map" else "")
    return suggestion(str(key[-1]), _keys_at(model, key[:-1]))


def _keys_at(model: Any, key: Key) -> list[str]:
    """Return the keys that the block at `key` accepts."""
    for name in (name for before, name in zip((None, *key), key, strict=False) if before not in ("unknowns", "tables")):
        annotation = model.model_fields[name].annotation if name in model.model_fields else None
        kinds = [kind for kind in (annotation, *get_args(annotation)) if hasattr(kind, "model_fields")]
        if not kinds:
            return []
        model = kinds[0]
    return [field.alias or name for name, field in model.model_fields.items()]


def json_schema() -> dict[str, Any]:
    """Return the JSON Schema of a spec."""
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **RunSpec.model_json_schema()}
