//! TLS with no certificate authority. The server presents a bare public key (RFC 7250), and the
//! client compares it with the fingerprint in its capability.
//!
//! Invariant: a handshake succeeds only in TLS 1.3, and only if the server proves that it holds the
//! Ed25519 key with that fingerprint.

use granta_wire::capability::Fingerprint;
use std::{io, sync::Arc};
use tokio::net::TcpStream;
use tokio_rustls::{
    TlsConnector,
    client::TlsStream,
    rustls::{
        CertificateError, ClientConfig, DigitallySignedStruct, Error, PeerIncompatible,
        SignatureScheme,
        client::{
            Resumption,
            danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        },
        crypto::{self, CryptoProvider},
        pki_types::{CertificateDer, ServerName, UnixTime},
    },
};

/// The cryptography that Granta's clients and servers use for TLS, which is that of `ring`.
#[expect(
    deprecated,
    reason = "its only fault is no post-quantum key exchange; the other builds all of AWS-LC"
)]
pub fn provider() -> CryptoProvider {
    crypto::ring::default_provider()
}

/// The fingerprint of a server's public key, which is given as a DER SubjectPublicKeyInfo.
pub fn fingerprint(key: &[u8]) -> Fingerprint {
    let digest = ring::digest::digest(&ring::digest::SHA256, key);
    Fingerprint(std::array::from_fn(|index| digest.as_ref()[index]))
}

/// Accepts only the server whose key has this fingerprint.
#[derive(Debug)]
struct FingerprintVerifier(Fingerprint);

const WRONG_KEY: Error =
    Error::InvalidCertificate(CertificateError::ApplicationVerificationFailure);

impl ServerCertVerifier for FingerprintVerifier {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if fingerprint(key) == self.0 {
            Ok(ServerCertVerified::assertion())
        } else {
            Err(WRONG_KEY)
        }
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        key: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = provider().signature_verification_algorithms;
        crypto::verify_tls13_signature_with_raw_key(
            message,
            &key.as_ref().into(),
            signature,
            &algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}

/// Runs the client's side of a handshake with the server whose key has the fingerprint `server`.
/// `protocol` is the name to offer in ALPN, if any.
pub async fn connect(
    stream: TcpStream,
    server: Fingerprint,
    protocol: Option<&[u8]>,
) -> io::Result<TlsStream<TcpStream>> {
    let versions = ClientConfig::builder_with_provider(provider().into())
        .with_safe_default_protocol_versions();
    let verifier = Arc::new(FingerprintVerifier(server));
    let mut config = versions
        .map_err(io::Error::other)?
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_no_client_auth();
    config.resumption = Resumption::disabled();
    config.alpn_protocols.extend(protocol.map(<[u8]>::to_vec));
    let name = ServerName::from(stream.peer_addr()?.ip());
    TlsConnector::from(Arc::new(config)).connect(name, stream).await
}

/// Whether [`connect`] failed because the server's key has another fingerprint.
pub(crate) fn is_wrong_key(error: &io::Error) -> bool {
    error.get_ref().and_then(|cause| cause.downcast_ref()) == Some(&WRONG_KEY)
}
