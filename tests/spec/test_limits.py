import time
import tracemalloc

import pytest

from deepspat_cli.errors import InputError

LAUGHS = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12))
EXCESSES = {
    "size": ("#" * 2**20, "larger than 1 MiB"),
    "nesting": ("seed: " + "[" * 200_000, "nested more than 20"),
    "aliases": (LAUGHS, "limit of 100,000 values"),
    "aliased text": (f"sweep: {{a: [&a {'x' * 10**5}, {'*a,' * 10**4}]}}", "characters"),
    "alias of itself": ("seed: &a [*a]", "names no earlier anchor"),
    "digits": ("seed: " + "9" * 10**5, "seed should be"),
    "layers": ("warp: {space: [" + "{type: lft}," * 51 + "]}", "at most 50"),
    "units": ("warp: {space: [{type: awu, r: 1000000000}]}", "r should be less than"),
    "resolution": ("warp: {space: [{type: rbf, res: 30}]}", "res should be less than"),
    "unknown keys": ("".join(f"k{n}: 1\n" for n in range(2000)), "and 1,990 more"),
}


@pytest.mark.parametrize("name", EXCESSES)
def test_past_a_limit_the_refusal_is_quick_short_and_small(load, name):
    text, message = EXCESSES[name]
    start = time.process_time()
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message) as refusal:
            load(text)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert time.process_time() - start < 10
    assert peak < 100 * 2**20
    assert len(str(refusal.value)) < 5000


def test_a_tag_runs_no_code(load, tmp_path):
    with pytest.raises(InputError, match=r"line 5: the tag .* is not allowed"):
        load(f"seed: !!python/object/apply:os.mkdir ['{tmp_path}/made']\n")
    assert not (tmp_path / "made").exists()
