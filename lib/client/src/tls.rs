//! TLS with no certificate authority: the server shows a bare public key (RFC 7250), and the client
//! already has its fingerprint from the capability.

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

#[expect(
    deprecated,
    reason = "its only fault is no post-quantum key exchange; the other builds all of AWS-LC"
)]
pub fn provider() -> CryptoProvider {
    crypto::ring::default_provider()
}

/// `key` is a SubjectPublicKeyInfo.
pub fn fingerprint(key: &[u8]) -> Fingerprint {
    let digest = ring::digest::digest(&ring::digest::SHA256, key);
    Fingerprint(std::array::from_fn(|index| digest.as_ref()[index]))
}

#[derive(Debug)]
struct Pinned(Fingerprint);

const WRONG_KEY: Error =
    Error::InvalidCertificate(CertificateError::ApplicationVerificationFailure);

impl ServerCertVerifier for Pinned {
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

/// `protocol` is for ALPN.
pub async fn connect(
    stream: TcpStream,
    server: Fingerprint,
    protocol: Option<&[u8]>,
) -> io::Result<TlsStream<TcpStream>> {
    let versions = ClientConfig::builder_with_provider(provider().into())
        .with_safe_default_protocol_versions();
    let verifier = Arc::new(Pinned(server));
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

pub(crate) fn is_wrong_key(error: &io::Error) -> bool {
    error.get_ref().and_then(|cause| cause.downcast_ref()) == Some(&WRONG_KEY)
}
