import json
import subprocess
import sys
from pathlib import Path

import pytest

from deepspat_cli.errors import InputError
from deepspat_cli.spec import dump_spec, expand_path, json_schema, with_values

LAYERS = "warp:\n  space:\n    - {type: awu, r: 10}\n    - type: lft\n"


def test_three_keys_are_enough(load, tmp_path):
    spec = load()
    assert spec.data.path == tmp_path / "a.csv"
    assert (spec.seed, spec.model.type, spec.warp.space) == (1, "gaussian", None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_specs_saved_on_windows(load, encoding):
    assert load("  time: année\r\n", encoding=encoding).data.time == "année"


@pytest.mark.parametrize("name", ["no", "on", "y", "2020", "1e3", "007", "12:30", "2020-01-01"])
def test_a_column_name_is_text(load, name):
    data = load(f"  covariates: [{name}]\n  select: {{{name}: 1}}\n").data
    assert data.covariates == list(data.select) == [name]


def test_an_exponent_needs_no_point(load):
    assert load("model:\n  fixed: {nugget: 1e-3}\n").model.fixed == {"nugget": 0.001}


def test_empty_sections_take_their_defaults(load):
    assert load("model:\ntraining:\nwarp:\n") == load()


def test_anchors_and_merges(load):
    spec = load("warp:\n  space:\n    - &a {type: awu, r: 7}\n    - {<<: *a, dim: 2}\n")
    assert [(layer.dim, layer.r) for layer in spec.warp.space] == [(1, 7), (2, 7)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("  covariate: [a]\n", "line 5: unknown key data.covariate; did you mean 'covariates'"),
        ("solver: nngp\n", "line 5.*did you mean 'model.solver'"),
        ("warp:\n  space:\n    - {type: awu, gard: 5}\n", "line 7.*did you mean 'grad'"),
        ("warp:\n  space: [{type: rfb}]\n", "line 6.*did you mean 'rbf'"),
        ("model:\n  covariance: Matern\n", "line 6.*did you mean 'matern'"),
        ("seed: many\n", "line 5: seed should be a whole number, not 'many'"),
        ("seed: true\n", "line 5: seed should be a whole number, not true"),
        ("seed: 1\nseed: 2\n", "line 6: the key 'seed' is also on line 5"),
        ("\tseed: 1\n", "line 5.*not tabs"),
        ("seed:\u00a01\nwarp: {}\n", "no-break spaces"),
        ("model: {fixed: {nugget: true}}\n", "model.fixed.nugget should be a number, not true"),
        ("seed: [1\n", "not valid YAML"),
        ("---\nseed: 1\n", "second document"),
        ("  time: *z\n", "quote text that begins with"),
        ("  time: z\n", "'z' is named twice"),
        ("  encoding: klingon\n", "line 5.*not a code page"),
        ("warp: {shrinkage: 1e999}\n", "line 5.*finite"),
    ],
)
def test_a_fault_has_its_line_and_its_cure(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "data is missing"),
        ("x,y,z\n1,2,3\n", "is not a spec.*deepspat init"),
        ("data: {path: a, coords: x}", "data.response is missing"),
        ("data: {path: a, coords: [lat, lon], response: z, geographic: true}", "longitude comes"),
    ],
)
def test_what_is_not_a_whole_spec(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text, start="")


def test_overrides(load):
    changes = ["seed=5", "warp.space.0.r=20", "warp.space[2]={type: rbf}", "model.fixed.beta.a=1"]
    spec = load(LAYERS, *changes)
    assert (spec.seed, spec.warp.space[0].r, spec.warp.space[2].type) == (5, 20, "rbf")
    assert spec.model.fixed == {"beta.a": 1}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("seed", "write KEY=VALUE"),
        ("sead=1", "--set sead=1: unknown key sead; did you mean 'seed'"),
        ("trainig.max_steps=1", "did you mean 'training'"),
        ("warp.space.5.r=1", "is a list of 2"),
        ("warp.time.0.r=1", "set the whole list"),
        ("data.response.a=1", "is a single value"),
        ("a..b=1", "is not a key"),
    ],
)
def test_bad_overrides(load, override, message):
    with pytest.raises(InputError, match=message):
        load(LAYERS, override)


def test_paths_start_from_the_spec_but_overrides_from_the_working_directory(load, tmp_path):
    spec = load("validation: {test: b.csv}\n", "data.path=c.csv")
    assert (spec.validation.test, spec.data.path) == (tmp_path / "b.csv", Path.cwd() / "c.csv")


def test_variables_in_paths(load, monkeypatch, tmp_path):
    monkeypatch.setenv("FOLDER", str(tmp_path))
    monkeypatch.delenv("ABSENT", raising=False)
    assert expand_path("${FOLDER}/${ABSENT:-b}.csv") == tmp_path / "b.csv"
    with pytest.raises(InputError, match=r"line 6: validation\.test.*ABSENT is not set"):
        load("validation:\n  test: ${ABSENT}/b.csv\n")


def test_with_values_changes_only_those(load, tmp_path):
    spec = with_values(load(LAYERS), {"warp.space.0.r": 30, "data.path": "b.csv"}, tmp_path / "c")
    assert spec == load(LAYERS.replace("10", "30"), f"data.path={tmp_path}/c/b.csv")


def test_a_dumped_spec_has_its_defaults_and_loads_the_same(load):
    spec = load("  select: {t: {min: 2020-01}, k: [no, '1']}\n" + LAYERS, "data.path=a${:-$}{b}")
    assert "max_steps" in dump_spec(spec)
    assert load(dump_spec(spec), start="") == spec


def test_the_schema_is_json_and_has_the_registered_types():
    schema = json_schema()
    assert schema["required"] == ["data"]
    assert all(f'"{name}"' in json.dumps(schema) for name in ("awu", "lft", "gaussian"))


def test_specs_and_init_need_no_heavy_library():
    heavy = {"tensorflow", "xarray", "netCDF4", "pyproj", "openpyxl", "rdata", "cftime"}
    code = f"import sys, deepspat_cli.workflows.init; print(*{heavy} & set(sys.modules))"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.split() == []
