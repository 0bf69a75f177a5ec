"""``recon info``. With the default settings it describes a file before torch has loaded."""

from argparse import Namespace

from recon.errors import ReconError
from recon.io import Description, describe


def info(options: Namespace, overrides: list[str]) -> None:
    is_plain = not (overrides or options.config or options.config_dir)
    description = describe(options.input, None, options.trajectory) if is_plain else None
    if description:
        print(description, flush=True)

    from recon.gating.screening.judging import screen
    from recon.gating.screening.record import notes, pilot_tone_note
    from recon.idle import warn_of_idle_keys
    from recon.model import idle_rules, memory
    from recon.settings import RunSettings
    from recon.workflows.config.composing import load_settings

    settings = RunSettings()
    if not description:
        settings = load_settings(RunSettings, overrides, options.config, options.config_dir)
        warn_of_idle_keys(settings, RunSettings(), idle_rules.of_settings(settings))
        print(description := describe(options.input, settings, options.trajectory), flush=True)
    if (scan := description.scan) is not None:
        facts = {"memory": memory.describe(scan, settings)}
        if options.screen:
            found = screen(scan, spikes=settings.corrections.spikes)
            facts["screening"] = "\n".join(notes(found, scan)) or "no faults"
            if tone := pilot_tone_note(found):
                facts["Pilot Tone"] = tone
        print(Description(facts, scan, None))
    elif options.screen:
        raise ReconError("The samples were not screened, as the scan cannot be read with these settings.")
