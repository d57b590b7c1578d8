"""The files that a fleet leaves."""

from pathlib import Path

from lazyloop.records.outputs import Files, report_file
from lazyloop_shared.basics.ownership import csv_kind, json_kind

SUMMARY, LOAD = "fleet.json", "load.csv"
LOAD_COLUMNS = ["uplink", "downlink", "packet_bytes"]


def fleet_files(out: Path | None) -> Files:
    return {
        SUMMARY: json_kind("the summary of a fleet", "version", "problem", "plants", "policies"),
        LOAD: csv_kind("the load of a fleet", ["policy", "time", *LOAD_COLUMNS]),
    } | report_file(out, "fleet")
