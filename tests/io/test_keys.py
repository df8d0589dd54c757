"""The keys of a checkpoint: they hold all state, are documented, and can grow."""

import dataclasses
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from references import random_walk
from stored_runs import FIXTURES

import skda
from skda.base._state import run_schema
from skda.diffusion._learning import PRIOR
from skda.io._archive import FORMAT_VERSION, read, write
from skda.io._schema import HISTORY, ByName

# They are handed on within one call; SDA stores its prior beside the run.
NOT_STORED = {("FilterState", "revised"), ("FilterState", "trained_prior")}


def schemas():
    public = [getattr(skda, name) for name in skda.__all__]
    beliefs = [getattr(cls, "_belief_schema", None) for cls in public]
    found, waiting = [], [HISTORY, PRIOR, *map(run_schema, filter(None, beliefs))]
    while waiting:
        schema = waiting.pop()
        if (schema := schema.schema if isinstance(schema, ByName) else schema) not in found:
            found.append(schema)
            waiting += [*schema.parts.values(), *schema.variants.values()]
    return found


def test_every_attribute_of_a_stored_class_has_a_key():
    for schema in (schema for schema in schemas() if schema.cls is not dict):
        cls = schema.cls
        names = getattr(cls, "_fields", None) or [f.name for f in dataclasses.fields(cls)]
        lost = {(cls.__name__, name) for name in names if name not in schema.attributes.values()}
        assert lost <= NOT_STORED


def test_every_key_is_documented():
    page = (Path(__file__).parents[2] / "docs" / "checkpoints.md").read_text()
    keys = {key for schema in schemas() for key in schema.attributes}
    assert len(keys) > 100 and keys <= set(re.findall(r"`(\w+)`", page))
    assert f'"format": {FORMAT_VERSION}' in page


def test_no_file_names_an_internal_class():
    with zipfile.ZipFile(FIXTURES / f"format{FORMAT_VERSION}-all.zip") as archive:
        for name in (name for name in archive.namelist() if name.endswith(".skda")):
            with zipfile.ZipFile(archive.open(name)) as file:
                assert '["record", [' not in json.dumps(json.loads(file.read("skda.json"))), name


def test_a_key_may_be_added_with_no_new_version(tmp_path):
    """So a file may lack one that has a default, or hold one that is not known yet."""
    y = np.arange(8.0).reshape(4, 2)
    est = skda.EnsembleKalmanFilter(random_walk(), random_state=0).fit(y[:2])
    est.save(tmp_path / "run")
    content = read(tmp_path / "run")[0]
    belief = content["estimator"]["state"]["run"]["belief"]
    assert belief.pop("latent") is None
    belief["of a later release"] = np.ones(3)
    write(content, tmp_path / "run")
    loaded = skda.load(tmp_path / "run", est.model)
    xr.testing.assert_identical(loaded.partial_fit(y[2:]).state_, est.partial_fit(y[2:]).state_)
    del belief["members"]
    write(content, tmp_path / "run")
    with pytest.raises(ValueError, match=r"damaged.*members"):
        skda.load(tmp_path / "run", est.model)


@pytest.mark.parametrize("name", ["load", "importlib", "Map", "LaterFilter"])
def test_a_file_can_name_no_class_but_an_estimator(name, tmp_path):
    skda.KalmanFilter(random_walk()).fit([[0.0, 0.0]]).save(tmp_path / "run")
    content = read(tmp_path / "run")[0]
    content["estimator"]["class"] = name
    write(content, tmp_path / "run")
    with pytest.raises(ValueError, match="which this skda lacks"):
        skda.load(tmp_path / "run", random_walk())
