"""Where programs have run, for the scripts in this folder."""

from factorjax.engine import programs


def devices_used():
    """Return the devices of the programs that have run since the last call."""
    codes = [one._code for one in programs._loaded.values() if one._code]
    programs._loaded.clear()
    return sorted({d.id for code in codes for d in code.runtime_executable().local_devices()})
