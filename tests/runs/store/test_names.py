"""The names in a run file are part of the released format, whatever the fields are called in the code."""

from dataclasses import fields

import h5py

from tests.support import ROOT
from vptori_cli import open_run
from vptori_cli.runs.store import layout, names


def test_a_torus_is_written_with_the_attributes_of_the_released_format():
    path = ROOT / "tests" / "fixtures" / "format-3.h5"
    run = open_run(path)
    with h5py.File(path) as released, h5py.File("new.h5", "w") as new:
        for index, entry in enumerate(run.entries):
            group = new.create_group(layout.group_name(index))
            layout.write_entry(group, entry)
            expected = released[group.name].attrs
            assert set(expected) <= set(group.attrs)
            for name, value in expected.items():
                assert group.attrs[name].tolist() == value.tolist(), name


def test_every_field_of_the_measures_has_an_attribute():
    measures = open_run(ROOT / "tests" / "fixtures" / "format-3.h5").entries[-1].measures
    assert set(names.MEASURES.values()) == {field.name for field in fields(measures)}
