"""The columns of an OpenDengue extract (Clarke et al., Sci Data 2024;11:296)."""

from dataclasses import replace

from ...._errors import warn
from ...tables.advice import option
from ...tables.table import Table
from ..regions import ISO_SUBDIVISION
from .options import CaseOptions

_SIGNATURE = ("adm_0_name", "adm_1_name", "full_name", "S_res", "dengue_total")
_DEFINITION = "case_definition_standardised"


def is_opendengue(table: Table) -> bool:
    return all(table.find(name) for name in _SIGNATURE)


def opendengue_options(table: Table, options: CaseOptions) -> CaseOptions:
    """Fill in the columns that the user did not name. The rows are of one level by now."""
    if definition := table.find(_DEFINITION):
        kinds = table.cells[definition].value_counts().index
        if len(kinds) > 1:
            warn(
                f"{table.origin} joins series with different case definitions "
                f"({', '.join(kinds)}). Keep one with {option('where', {definition: kinds[0]})}."
            )
    return replace(
        options, region=options.region or _region(table), cases=options.cases or "dengue_total"
    )


def _region(table: Table) -> str:
    level = table.cells[table.column("S_res")].iloc[0].lower()
    if level == "admin0":
        return "adm_0_name"
    if level != "admin1":
        return "full_name"
    # Codes are preferred, since names change spelling between years, unless provinces share one.
    code, start = table.find("RNE_iso_code"), table.find("calendar_start_date")
    if code and start and table.cells[code].str.fullmatch(ISO_SUBDIVISION).all():
        rows = table.cells.drop_duplicates([table.column("full_name"), start])
        if not rows.duplicated([code, start]).any():
            return code
    return "adm_1_name" if table.cells[table.column("adm_0_name")].nunique() == 1 else "full_name"
