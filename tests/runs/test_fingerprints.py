"""A release that adds keys to the spec must still know the runs of those before it."""

import json
import shutil
from functools import partial
from typing import Annotated, Literal

import pytest

from deepspat_cli import LAYERS, MODELS, InputError, check, fit, load_spec
from deepspat_cli.models.gaussian.options import ByDefault
from tests.cases import ROOT, spec_for
from tests.past_formats import FIXTURES

DEMO = ROOT / "configs" / "demo.yaml"
Part = Annotated[Literal["auto", "none"] | None, ByDefault()]


def with_key(patch, name, annotation, default, registry=MODELS):
    """Give every model, or every layer, one more key."""
    for kind, base in registry.classes.items():
        body = {"__annotations__": {name: annotation}, name: default, "__module__": __name__}
        patch.setitem(registry.classes, kind, type(base.__name__, (base,), body))


@pytest.fixture
def add_key(monkeypatch):
    return partial(with_key, monkeypatch)


@pytest.fixture(scope="class")
def later_release():
    with pytest.MonkeyPatch.context() as patch:
        with_key(patch, "plain", int, 3)
        with_key(patch, "plain", str, "auto", LAYERS)
        with_key(patch, "first_part", Part, None)
        with_key(patch, "second_part", Part, None)
        yield


def spec_and_record(folder):
    record = json.loads((folder / "run.json").read_text())
    path = record["inputs"]["data"]["path"]
    data = FIXTURES / path.removeprefix("tests/fixtures/") if "fixtures" in path else ROOT / path
    return load_spec(folder / "spec.yaml", [f"data.path={data}"]), record


def test_a_new_key_counts_only_away_from_its_default(add_key):
    before = check(DEMO).fingerprint
    add_key("plain", int, 3)
    add_key("plain", str, "auto", LAYERS)
    assert check(DEMO).fingerprint == check(DEMO, ["model.plain=3"]).fingerprint == before
    assert not check(DEMO, ["model.plain=4"]).has_made(before)


def test_a_run_goes_on_with_the_default_parts_that_its_release_had(add_key):
    oldest = check(DEMO).fingerprint
    add_key("first_part", Part, None)
    older = check(DEMO).fingerprint
    add_key("second_part", Part, None)
    job = check(DEMO)
    models = [job.versions[key].model for key in (oldest, older, job.fingerprint)]
    assert [(model.first_part, model.second_part) for model in models] == [
        ("none", "none"),
        ("auto", "none"),
        ("auto", "auto"),
    ]
    assert check(DEMO, ["model.first_part=none"]).has_made(oldest)
    assert not check(DEMO, ["model.first_part=auto"]).has_made(oldest)


@pytest.mark.usefixtures("later_release")
class TestALaterRelease:
    @pytest.mark.parametrize("part", ["first_part", "mixture"])
    def test_a_part_that_the_user_turned_off_is_not_taken_for_an_earlier_release(self, part):
        assert not check(DEMO).has_made(check(DEMO, [f"model.{part}=none"]).fingerprint)

    @pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
    def test_old_runs_are_known_after_keys_are_added(self, version):
        folder = FIXTURES / f"format-{version}"
        for path in folder.glob("*/spec.yaml"):
            spec, record = spec_and_record(path.parent)
            assert check(spec).has_made(record["fingerprint"]), path.parent.name
            assert not check(spec.model_copy(update={"seed": 2})).has_made(record["fingerprint"])
        job = check(spec_and_record(folder / "exact")[0])
        assert job.checkpoints_in(folder / "interrupted").any_of_this_job()

    def test_the_default_fit_of_format_5_goes_on_without_later_parts(self):
        """The fingerprint is the one that format 5 gave this spec."""
        model = check(DEMO).versions["e2c9f5fd3753eaed"].model
        assert (model.mixture, model.first_part, model.second_part) == ("auto", "none", "none")

    def test_an_old_checkpoint_resumes_after_keys_are_added(self, tmp_path, caplog):
        caplog.set_level("INFO", "deepspat")
        folder = shutil.copytree(FIXTURES / "format-5" / "interrupted", tmp_path / "run")
        with pytest.raises(InputError, match="the spec has changed"):
            fit(spec_for("field", "model.plain=4"), folder, resume=True)
        run = fit(spec_for("field"), folder, resume=True)
        assert "resuming fit" in caplog.text
        assert fit(spec_for("field"), folder, resume=True).record == run.record
