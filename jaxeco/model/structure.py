from jaxeco.system.system import System as Structure  # noqa: F401
