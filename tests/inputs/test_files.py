import subprocess
import sys
import zipfile

import pytest

from qecnet import InputError, Scheme
from qecnet.inputs import files, limits

KILLED_WRITER = """
import os, signal, sys
from qecnet.inputs import files

def die_after_some_calls(frame, event, argument):
    global left
    if event == "c_return" and (left := left - 1) < 0:
        os.kill(os.getpid(), signal.SIGKILL)

for moment in range(10_000):
    files.write_atomically(sys.argv[1], b"old" * 9999)
    if not os.fork():
        left = moment
        sys.setprofile(die_after_some_calls)
        files.write_atomically(sys.argv[1], b"new" * 9999)
        sys.setprofile(None)
        os._exit(0)
    killed = os.wait()[1]
    content = open(sys.argv[1], "rb").read()
    print(content[:3].decode() if content == content[:3] * 9999 else "torn")
    if not killed:
        break
"""


def test_a_kill_at_any_moment_of_saving_leaves_the_old_file_or_the_new(tmp_path):
    command = [sys.executable, "-c", KILLED_WRITER, tmp_path / "file"]
    outcomes = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert len(outcomes) > 10
    assert set(outcomes) == {"old", "new"}
    assert len(list(tmp_path.iterdir())) > 1
    files.remove_drafts(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_an_archive_that_unpacks_too_large_is_refused(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "s.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("code.npy", bytes(10**6))
    monkeypatch.setattr(limits, "MAX_DATA_BYTES", 10**5)
    with pytest.raises(InputError, match="the limit for a scheme"):
        Scheme.load(tmp_path / "s.npz")


def test_a_table_keeps_numbers_as_numbers_and_text_as_text(tmp_path):
    path, values = tmp_path / "t.csv", ["-0.5", "+1e-3", -2, "-1+2", "@x", "1 µs"]
    rows = [{"=a": value, "remark": "χ"} for value in values]
    files.write_csv(path, ["=a", "remark"], rows, remarks=["remark"])
    cells = [line.split(",")[0] for line in path.read_text("utf-8").splitlines()]
    assert cells == ["'=a", "-0.5", "+1e-3", "-2", "'-1+2", "'@x", "1 µs"]
    files.write_csv(path, ["drive"], [{"drive": "Ω"}])
    assert path.read_bytes() == "\ufeffdrive\r\nΩ\r\n".encode()
