"""The recipe that needs a server, which the test of the manual leaves out."""

import re


def test_the_recipe_for_llama_cpp_runs_against_its_server(repository, llama_server, capsys):
    recipes = (repository / "docs" / "recipes.md").read_text("utf-8")
    source = re.search(r"(?s)## Use llama.cpp.*?```python\n(.*?)```", recipes)[1]
    source, servers = re.subn(r"http://localhost:\d+/v1", llama_server, source)
    assert servers == 1
    exec(source, {"__name__": "recipe"})
    assert "Paris" in capsys.readouterr().out
