"""Each docstring gives the fault that its test guards against."""

import os
import stat

import pandas as pd
import pytest
from scenes.one_period import fit, tables

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_writing_over_a_file_keeps_its_mode(tmp_path):
    """A private file (0o600) comes back with the default mode, readable by everyone."""
    target = tmp_path / "field.nc"
    target.write_text("earlier")
    target.chmod(0o600)
    mask = os.umask(0o022)
    try:
        fit("rain ~ 1", tables()[0]).save(target)
    finally:
        os.umask(mask)
    assert oct(stat.S_IMODE(target.stat().st_mode)) == oct(0o600)


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links")
def test_writing_to_a_symbolic_link_writes_its_target(tmp_path):
    """The link is replaced by a plain file, and the file that it pointed to keeps its old content."""
    target, link = tmp_path / "table.csv", tmp_path / "latest.csv"
    target.write_text("earlier")
    link.symlink_to(target)
    bm.to_csv(pd.DataFrame({"slope": [1.5]}), link)
    assert link.is_symlink()
    assert pd.read_csv(target)["slope"].tolist() == [1.5]
