"""The file that lets a process into a team: one private key and its certificate, for both ends of mutual TLS."""

import datetime
import os
import secrets
import ssl
from pathlib import Path

import platformdirs
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Security

# Valid at all times, so that neither a host's slow clock nor the passing of a year stops a run.
_VALID = datetime.datetime(2000, 1, 1), datetime.datetime(9999, 12, 31)


def key_file() -> Path:
    return Path(os.environ.get("PGAC_CONFIG_DIR") or platformdirs.user_config_dir("pgac_jax"), "cluster.pem")


def security() -> Security:
    """Dask's settings that trust the user's key and nothing else. The key is made on first use."""
    file = key_file()
    try:
        if not file.exists():
            _create(file)
        facts = file.stat()
    except OSError as error:
        raise OSError(f"cannot make the key {file}: {error.strerror}; set PGAC_CONFIG_DIR to another folder") from None
    if hasattr(os, "getuid") and (facts.st_mode & 0o077 or facts.st_uid not in (0, os.getuid())):
        raise PermissionError(f"others can use the key {file}; it must be yours alone, so run: chmod 600 {file}")
    roles = ("client", "scheduler", "worker")
    files = {f"tls_{role}_{part}": str(file) for role in roles for part in ("cert", "key")}
    settings = Security(require_encryption=True, tls_ca_file=str(file), **files)
    try:
        settings.get_connection_args("client")
    except ssl.SSLError:
        raise ValueError(f"the key {file} is damaged; copy it again, or delete it on every host") from None
    return settings


def _create(file: Path) -> None:
    """Processes that start together race for it. A hard link lets one win, and shows nobody half a file."""
    file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = file.with_name(f".{file.name}.{secrets.token_hex(8)}")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as stream:
            stream.write(_new_key())
            stream.flush()
            os.fsync(stream.fileno())
        try:
            os.link(draft, file)
        except FileExistsError:
            pass
        except OSError:  # a file system without hard links
            if not file.exists():
                draft.rename(file)
    finally:
        draft.unlink(missing_ok=True)


def _new_key() -> bytes:
    key, pem = ec.generate_private_key(ec.SECP256R1()), serialization.Encoding.PEM
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "pgac_jax")])
    certificate = x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), *_VALID)
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return private + certificate.sign(key, hashes.SHA256()).public_bytes(pem)
