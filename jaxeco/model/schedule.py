from jaxeco.system.schedule import Pulse, Schedule  # noqa: F401
