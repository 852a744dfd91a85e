from pathlib import Path

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from deepspat_cli.errors import InputError
from deepspat_cli.spec import Spec, document, dump_spec

seeded = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
WORDS = st.sampled_from(["no", "null", "~", "1e3", "0x1", "<<", "type", "awu", "min", "a: b", "#"])
TEXT = WORDS | st.text(max_size=6)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-9, 10**20) | st.floats(-1e300, 1e300) | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=6,
)
KEYS = [
    *Spec.model_fields,
    *(f"data.{name}" for name in Spec.model_fields["data"].annotation.model_fields),
    *("model.type", "model.fixed", "model.variance", "warp.space", "validation.test", "sweep.a"),
]


@seeded
@given(VALUES)
def test_yaml_reads_back_as_it_was_written(value):
    for write in (document.dump, document.inline):
        text = write({"key": value})
        assert document.parse(text, document.Origin("text", Path())).plain() == {"key": value}


@settings(seeded, max_examples=250)
@given(st.sampled_from(KEYS), VALUES)
def test_any_value_at_any_key_is_refused_or_survives_a_dump(load, key, value):
    try:
        spec = load("", f"{key}={document.inline(value)}")
    except InputError as fault:
        assert str(fault).startswith("--set") or "spec.yaml" in str(fault)
    else:
        assert load(dump_spec(spec), start="") == spec


@settings(seeded, max_examples=200)
@given(st.lists(st.sampled_from([*"[]{}:,-&*!|>?'\"#%\n\t \0a1", "seed: ", "<<: "]), max_size=12))
def test_any_text_is_a_spec_or_a_message_that_names_the_file(load, pieces):
    try:
        assert load("".join(pieces)).data.coords == ["x", "y"]
    except InputError as fault:
        assert "spec.yaml" in str(fault)
