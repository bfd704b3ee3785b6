//! The header of an encrypted disk, which is all of it that is not encrypted.
//!
//! The blocks are encrypted with a random *data key*, of which each replica has its own. The header
//! holds that, sealed with AES-256-GCM under a key that is derived from the key file. So changing
//! the key file rewrites only the header.
//!
//! Invariants: the three copies are written one at a time, so a crash leaves at least two whole.

use crate::base::encoding::{decode, encode};
use crate::base::error::OpenError;
use crate::base::random;
use crate::base::units::{BlockNo, ReplicaId};
use crate::device::disk::{Disk, HeaderCopy};
use crate::device::key_file::Key;
use crate::device::xts::KEY_BYTES;
use crate::format::geometry::Geometry;
use crate::format::label::{ENCRYPTED, FORMAT_VERSION, Label};
use argon2::{Algorithm, Argon2, Params, Version};
use borsh::{BorshDeserialize, BorshSerialize};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, MAX_TAG_LEN, NONCE_LEN, Nonce, UnboundKey};
use ring::hkdf;
use std::io;
use zeroize::Zeroizing;

pub(crate) type DataKey = Zeroizing<[u8; KEY_BYTES]>;

/// How the key that seals the data key comes from the key file.
#[derive(Clone, Copy, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
enum Derivation {
    /// HKDF-SHA256, for raw bytes.
    Hkdf,
    /// Argon2id, for a passphrase.
    Argon2id { memory_kib: u32, passes: u32, lanes: u32 },
}

impl Derivation {
    /// The second of the settings that RFC 9106 recommends.
    const PASSPHRASE: Self = Self::Argon2id { memory_kib: 64 << 10, passes: 3, lanes: 4 };

    /// Whether its cost is bounded, so that a forged header cannot exhaust the host.
    fn is_valid(self) -> bool {
        match self {
            Self::Hkdf => true,
            Self::Argon2id { memory_kib, passes, .. } => memory_kib <= 1 << 20 && passes <= 16,
        }
    }
}

/// The part of a header that is authenticated but not secret.
#[derive(Clone, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
struct Terms {
    /// The image as it was when the disk was encrypted. It gives the places of the copies.
    geometry: Geometry,
    derivation: Derivation,
    salt: [u8; 32],
    nonce: [u8; NONCE_LEN],
}

impl Terms {
    fn sealing_key(&self, key: &Key) -> Option<LessSafeKey> {
        let mut bytes = Zeroizing::new([0; 32]);
        match self.derivation {
            Derivation::Hkdf => {
                let extracted = hkdf::Salt::new(hkdf::HKDF_SHA256, &self.salt).extract(key.bytes());
                extracted.expand(&[&ENCRYPTED], &AES_256_GCM).ok()?.fill(&mut *bytes).ok()?;
            }
            Derivation::Argon2id { memory_kib, passes, lanes } => {
                let params = Params::new(memory_kib, passes, lanes, None).ok()?;
                let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
                argon2.hash_password_into(key.bytes(), &self.salt, &mut *bytes).ok()?;
            }
        }
        UnboundKey::new(&AES_256_GCM, &*bytes).ok().map(LessSafeKey::new)
    }

    fn nonce_and_aad(&self) -> (Nonce, Aad<Vec<u8>>) {
        let mut bytes = Vec::new();
        encode(self, &mut bytes);
        (Nonce::assume_unique_for_key(self.nonce), Aad::from(bytes))
    }
}

#[derive(Clone, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct KeyHeader {
    terms: Terms,
    sealed: [u8; KEY_BYTES + MAX_TAG_LEN],
}

impl KeyHeader {
    /// A header from which `key` gets `data_key`.
    pub(crate) fn seal(geometry: Geometry, data_key: &DataKey, key: &Key) -> io::Result<Self> {
        let derivation =
            if key.is_passphrase() { Derivation::PASSPHRASE } else { Derivation::Hkdf };
        let mut terms = Terms { geometry, derivation, salt: [0; _], nonce: [0; _] };
        random::fill(&mut terms.salt)?;
        random::fill(&mut terms.nonce)?;
        let ((nonce, aad), mut sealed) = (terms.nonce_and_aad(), [0; _]);
        let (secret, tag) = sealed.split_at_mut(KEY_BYTES);
        secret.copy_from_slice(&**data_key);
        let made = terms
            .sealing_key(key)
            .and_then(|it| it.seal_in_place_separate_tag(nonce, aad, secret).ok());
        tag.copy_from_slice(made.ok_or(io::ErrorKind::OutOfMemory)?.as_ref());
        Ok(Self { terms, sealed })
    }

    /// The data key, unless `key` is the wrong one.
    pub(crate) fn open(&self, key: &Key) -> Option<DataKey> {
        let ((nonce, aad), mut sealed) = (self.terms.nonce_and_aad(), Zeroizing::new(self.sealed));
        let opened = self.terms.sealing_key(key)?.open_in_place(nonce, aad, &mut *sealed).ok()?;
        opened.first_chunk().map(|data_key| Zeroizing::new(*data_key))
    }

    pub(crate) fn geometry(&self) -> Geometry {
        self.terms.geometry
    }

    /// The different headers that a disk has. A change of key that was cut short leaves two, and a
    /// disk that is not encrypted has none.
    pub(crate) fn find(disk: &dyn Disk) -> Result<Vec<Self>, OpenError> {
        let decoded = |(_, contents): (Label, Vec<u8>)| {
            let header: Self = decode(contents.strip_prefix(&ENCRYPTED)?).ok()?;
            (header.geometry().is_valid() && header.terms.derivation.is_valid()).then_some(header)
        };
        // Only the first labelled block can be trusted not to be a file's data.
        let mut labelled = Geometry::superblock_candidates().map(|place| Label::read(disk, place));
        let first = labelled.find_map(Result::transpose).transpose()?.and_then(decoded);
        let mut found = Vec::from_iter(first.clone());
        for place in first.iter().flat_map(|first| first.geometry().superblocks()) {
            let copy = Label::read(disk, place)?.and_then(decoded);
            found.extend(copy.filter(|copy| !found.contains(copy)));
        }
        Ok(found)
    }

    /// The header as it is to be in each of its places.
    pub(crate) fn copies(&self) -> [HeaderCopy; 3] {
        self.geometry().superblocks().map(|place: BlockNo| HeaderCopy {
            place,
            page: Label { version: FORMAT_VERSION, place, replica: ReplicaId(0) }
                .frame(&(ENCRYPTED, self)),
            displaced_to: place.plus(self.geometry().cylinder_blocks.into()),
        })
    }
}
