import subprocess
import sys


def test_voting_makes_every_move_where_one_sample_fails(repository):
    command = [sys.executable, repository / "examples" / "hanoi.py", "--disks", "11"]
    header, alone, voted, _ = subprocess.check_output(command, text=True).splitlines()
    assert "2,047 moves, on a simulated generator" in header
    assert "is wrong" in alone
    assert voted.endswith("every move is right, and the disks end on " + "C" * 11)
