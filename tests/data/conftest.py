import json
from pathlib import Path

import openpyxl
import pytest


@pytest.fixture(scope="session")
def public_data():
    folder = Path(__file__).parents[3] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data files are not in ../shared/data")
    return folder


@pytest.fixture
def saved(tmp_path):
    """Write text, or a workbook given as rows by sheet name, and return its path."""

    def save(content, encoding="utf-8", name=None):
        if isinstance(content, str):
            path = tmp_path / (name or "table.csv")
            path.write_bytes(content.encode(encoding))
            return path
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in content.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


@pytest.fixture
def three_squares(saved):
    """A map of three provinces, from west to east."""
    features = [
        {
            "type": "Feature",
            "properties": {"ISO": code, "NAME_1": name, "country": "Thailand"},
            "geometry": {
                "type": "Polygon",
                "coordinates": [[[x, 18], [x + 1, 18], [x + 1, 19], [x, 19], [x, 18]]],
            },
        }
        for x, code, name in (
            (98, "TH-50", "Chiang Mai"),
            (99, "TH-55", "Nan"),
            (100, "TH-42", "Loei"),
        )
    ]
    return saved(json.dumps({"type": "FeatureCollection", "features": features}), name="map.json")
