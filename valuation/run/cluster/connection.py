"""Connect to a scheduler that is already running. Certificates come from Dask's own settings."""

import ssl
import warnings
from pathlib import Path

from distributed import Client, Security
from distributed.comm import CommClosedError, parse_address
from distributed.versions import VersionMismatchWarning

from valuation.errors import InputError, RunError

_AUTHORITY = "DASK_DISTRIBUTED__COMM__TLS__CA_FILE"
_CERTIFICATE = "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT"
_KEY = "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY"


def connect(address: str, timeout: float) -> Client:
    encrypted = parse_address(address)[0] == "tls"
    if encrypted:
        _require_certificate(address)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VersionMismatchWarning)
            return Client(address, timeout=timeout, set_as_default=False)
    except ValueError as error:
        raise InputError(f"{address} is not an address like tcp://host:8786 ({error})") from None
    except Exception as error:
        raise RunError(_explain(error, address, encrypted)) from None


def _require_certificate(address: str) -> None:
    security = Security()
    files = security.get_tls_config_for_role("client")
    if not files["ca_file"] or not files["cert"]:
        raise InputError(
            f"the scheduler {address} needs a client certificate, and none is set. Set "
            f"{_AUTHORITY} to the cluster's ca.pem and {_CERTIFICATE} to your identity.pem "
            f"(and {_KEY}, if the key is a file of its own)"
        )
    # Dask also takes a file's content in place of its path, and that may be a key.
    paths = [each for name in ("ca_file", "cert", "key") if (each := files[name])]
    paths = [each for each in paths if "\n" not in each]
    try:
        for path in paths:
            Path(path).open("rb").close()
        security.get_connection_args("client")
    except ssl.SSLError as error:
        raise InputError(
            f"cannot use the TLS files {', '.join(paths)} ({error}): they must be PEM, and the "
            f"certificate's key must be in the same file or in {_KEY}"
        ) from None
    except OSError as error:
        raise InputError(f"cannot read the TLS file {error.filename}: {error.strerror}") from None


def _explain(error: Exception, address: str, encrypted: bool) -> str:
    cause = error.__cause__ or error
    if isinstance(cause, ssl.SSLCertVerificationError):
        return (
            f"the scheduler {address} has a certificate that this client does not trust "
            f"({cause.verify_message}): check that {_AUTHORITY} is this cluster's ca.pem"
        )
    # Under TLS 1.3 a refused client often learns only that the connection has closed.
    if isinstance(error, CommClosedError):
        advice = (
            "check that your certificate is from this cluster's authority and has not expired"
            if encrypted
            else "if it uses TLS, its address starts with tls://"
        )
        return f"the scheduler {address} refused this client ({cause}): {advice}"
    return (
        f"cannot reach the scheduler {address} ({cause}): check that it is running, the address, "
        "and the certificates if it uses TLS"
    )
