"""`python -m harness.with_sensor serve` is a server whose CPU seems to have a power sensor."""

import sys
from types import SimpleNamespace

from ozgemm.cli.main import main
from ozgemm_server.devices.power import Reading
from ozgemm_server.scheduling import startup

startup.rapl_sensor = lambda: SimpleNamespace(read=lambda: Reading(50.0, 1.0))
sys.exit(main())
