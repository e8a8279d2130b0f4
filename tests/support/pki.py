"""Makes new CAs, certificates and CRLs for each test."""
import datetime
import ipaddress
import ssl

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

PEM = serialization.Encoding.PEM


def in_days(days):
    return datetime.datetime.now(datetime.timezone.utc) + datetime.timedelta(days=days)


def alternative_name(name):
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name)


class Identity:
    def __init__(self, folder, stem, issuer=None, names=(), common_name=None, days=(-1, 365), is_ca=False,
                 use_rsa=False, usage=None):
        self.folder, self.issuer = folder, issuer
        self.key = rsa.generate_private_key(65537, 2048) if use_rsa else ec.generate_private_key(ec.SECP256R1())
        self.subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, common_name or stem)])
        signer = issuer or self
        builder = x509.CertificateBuilder(signer.subject, self.subject, self.key.public_key(),
                                          x509.random_serial_number())
        builder = builder.not_valid_before(in_days(days[0])).not_valid_after(in_days(days[1]))
        builder = builder.add_extension(x509.BasicConstraints(is_ca, None), True)
        if names:
            builder = builder.add_extension(x509.SubjectAlternativeName(map(alternative_name, names)), False)
        if usage:
            builder = builder.add_extension(x509.ExtendedKeyUsage([usage]), False)
        self.certificate = builder.sign(signer.key, hashes.SHA256())
        self.root = issuer.root if issuer else self
        self.chain = self.certificate.public_bytes(PEM) + (issuer.chain if issuer and issuer.issuer else b"")
        self.path, self.key_path = folder / f"{stem}.pem", folder / f"{stem}.key"
        self.path.write_bytes(self.chain)
        self.key_path.write_bytes(self.key.private_bytes(PEM, serialization.PrivateFormat.PKCS8,
                                                         serialization.NoEncryption()))

    def config(self, **more):
        """Returns the `tls` section of a configuration, with this certificate in an entry named `site`."""
        return {"site": {"certificate": self.path, "key": self.key_path, "ca": self.root.path, **more}}

    def flags(self, trusting=None):
        return "--certificate", self.path, "--key", self.key_path, "--ca", (trusting or self.root).path

    def openssl(self):
        return "-cert", self.path, "-key", self.key_path, "-CAfile", self.root.path, "-verify_return_error"

    def context(self, server=False, version=None, trusting=None):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_cert_chain(self.path, self.key_path)
        context.load_verify_locations((trusting or self.root).path)
        if version:
            context.minimum_version = context.maximum_version = version
        return context


class Authority(Identity):
    def __init__(self, folder, stem, issuer=None, **options):
        super().__init__(folder, stem, issuer, is_ca=True, **options)
        self.stem, self.issued = stem, 0

    def issue(self, *names, **options):
        self.issued += 1
        return Identity(self.folder, f"{self.stem}-{self.issued}", self, names, **options)

    def crl(self, *revoked, days=365, issued=-20, number=None, delta_of=None):
        builder = x509.CertificateRevocationListBuilder(self.subject, in_days(issued), in_days(days))
        if number:
            builder = builder.add_extension(x509.CRLNumber(number), False)
        if delta_of:
            builder = builder.add_extension(x509.DeltaCRLIndicator(delta_of), True)
        for identity in revoked:
            builder = builder.add_revoked_certificate(
                x509.RevokedCertificateBuilder(identity.certificate.serial_number, in_days(-1)).build())
        path = self.folder / f"{self.stem}.crl"
        path.write_bytes(builder.sign(self.key, hashes.SHA256()).public_bytes(PEM))
        return path
