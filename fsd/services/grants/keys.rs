//! The server's keys. They are derived from the secret in the image, so they survive a restart.

use crate::base::member::{PEER_PROTOCOL, STANDBY_PROTOCOL, member_id};
use anyhow::Context;
use granta_store::MemberId;
use granta_wire::capability::{Capability, Claim, Fingerprint};
use ring::{
    hmac,
    signature::{ED25519, Ed25519KeyPair, UnparsedPublicKey},
};
use std::sync::Arc;
use subtle::ConstantTimeEq;
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        ServerConfig, crypto::ring::sign::any_eddsa_type,
        server::AlwaysResolvesServerRawPublicKeys, sign::CertifiedKey,
    },
};

/// What comes before the seed in an Ed25519 private key (RFC 8410).
const PKCS8_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// The key that signs capabilities, and the key pair that identifies the server.
pub(crate) struct Keys {
    /// The HMAC key for the `check` field of capabilities.
    checks: hmac::Key,
    /// The key pair with which the server proves who it is.
    identity: Ed25519KeyPair,
    /// The public key, encoded as a DER SubjectPublicKeyInfo.
    pub public: Vec<u8>,
    /// A hash of `public`. Capabilities carry it, so that their holders can recognise the server.
    pub fingerprint: Fingerprint,
    /// Accepts TLS connections. It presents `public` as a raw key, with no certificate.
    pub tls: TlsAcceptor,
}

impl Keys {
    /// Derives all the keys from the image's secrets.
    pub(crate) fn derive(secret: [u8; 32], identity_secret: [u8; 32]) -> anyhow::Result<Self> {
        let derive = |secret: [u8; 32], purpose: &[u8]| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &secret), purpose)
        };
        let seed = derive(identity_secret, b"identity");
        let private = any_eddsa_type(&[PKCS8_PREFIX, seed.as_ref()].concat().into())?;
        let public =
            private.public_key().context("cannot derive the server's public key")?.to_vec();
        let fingerprint = granta_client::tls::fingerprint(&public);
        let identity = AlwaysResolvesServerRawPublicKeys::new(Arc::new(CertifiedKey::new(
            vec![public.clone().into()],
            private,
        )));
        let mut config = ServerConfig::builder_with_provider(granta_client::tls::provider().into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(identity));
        config.send_tls13_tickets = 0;
        config.alpn_protocols = vec![PEER_PROTOCOL.into(), STANDBY_PROTOCOL.into()];
        let checks = hmac::Key::new(hmac::HMAC_SHA256, derive(secret, b"capabilities").as_ref());
        let identity = Ed25519KeyPair::from_seed_unchecked(seed.as_ref())
            .ok()
            .context("cannot derive the server's signing key")?;
        Ok(Self { checks, identity, public, fingerprint, tls: Arc::new(config).into() })
    }

    /// This server's number in any cluster that it joins.
    pub(crate) fn member_id(&self) -> MemberId {
        member_id(self.fingerprint)
    }

    /// Proves this server's identity to another member, by signing a value that is unique to their
    /// TLS connection. At 32 bytes, the value is too short to be mistaken for anything that TLS
    /// itself signs with the same key.
    pub(crate) fn sign_handshake(&self, unique: &[u8; 32]) -> Vec<u8> {
        self.identity.sign(unique).as_ref().into()
    }

    /// Verifies a signature that [`Self::sign_handshake`] made on the server whose key is `public`.
    pub(crate) fn verify_handshake(public: &[u8], unique: &[u8], signature: &[u8]) -> bool {
        public.last_chunk::<32>().is_some_and(|key| {
            UnparsedPublicKey::new(&ED25519, key).verify(unique, signature).is_ok()
        })
    }

    /// Makes the capability for a claim, by adding the truncated HMAC of the claim.
    pub(crate) fn sign(&self, claim: Claim) -> Capability {
        let tag = hmac::sign(&self.checks, &claim.to_bytes());
        Capability { claim, check: std::array::from_fn(|index| tag.as_ref()[index]) }
    }

    /// Whether this server signed the capability. It may still have expired or been revoked.
    pub(crate) fn is_genuine(&self, capability: &Capability) -> bool {
        self.sign(capability.claim).check.ct_eq(&capability.check).into()
    }
}
