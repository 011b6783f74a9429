import io
import zipfile

import pytest


@pytest.fixture
def saved(tmp_path):
    """Writes text, bytes, or a dict of the members of a ZIP archive."""

    def saved(name, content):
        if isinstance(content, dict):
            with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
                for member, text in content.items():
                    archive.writestr(member, text)
            content = file.getvalue()
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return saved
