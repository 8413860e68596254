//! Saying in plain words why a server's certificate is not trusted, and what to do about it.

const MARK: &str = "invalid peer certificate: ";

/// The words by which the TLS library names a fault, each with its explanation.
const FAULTS: [(&str, &str); 8] = [
    (
        "CaUsedAsEndEntity",
        "is marked as that of a certificate authority, which a server's own must not be. The server needs a new one; \
         with openssl, add `-addext basicConstraints=critical,CA:FALSE`. If that is self-signed, name its file in \
         SSL_CERT_FILE",
    ),
    (
        "UnknownIssuer",
        "is signed by no authority that this machine trusts. Name the file with that authority's certificate, or with \
         the server's own if it is self-signed, in SSL_CERT_FILE",
    ),
    ("expired", "has expired, or this machine's clock is wrong"),
    ("not valid yet", "is not valid yet, or this machine's clock is wrong"),
    ("not valid for name", "is for another name. Use a name that it has in the address, or get one for this name"),
    ("NotValidForName", "is for another name. Use a name that it has in the address, or get one for this name"),
    ("BadSignature", "is not signed by the trusted certificate of that name; SSL_CERT_FILE may name an older one"),
    ("UnsupportedCertVersion", "is of X.509 version 1. The server needs one of version 3, with a subjectAltName"),
];

/// Explains a failure to connect if it is about the server's certificate.
pub fn explain(cause: &str) -> Option<String> {
    let (_, fault) = cause.split_once(MARK)?;
    let lower_case_fault = fault.to_lowercase();
    let known = FAULTS.iter().find(|(words, _)| lower_case_fault.contains(&words.to_lowercase()));
    Some(match known {
        // This fault's own text lists the names that the certificate has.
        Some(("not valid for name", explanation)) => format!("the server's certificate {explanation} ({fault})"),
        Some((_, explanation)) => format!("the server's certificate {explanation}"),
        None => format!("the server's certificate cannot be used ({fault})"),
    })
}
