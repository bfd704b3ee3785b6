//! POSIX access control lists, kept as extended attributes in Linux's encoding.
//!
//! Invariants: an [`Acl`] is sorted by tag, and has exactly one entry each for the owner, the
//! owning group and others. If it has any more entries, exactly one of them is a mask.

use super::{context::Context, permission::Permission};
use crate::base::fault::Result;
use granta_store::{Gid, ObjectId, object::Attr, xattr};
use granta_wire::Errno;

/// The extended attribute whose ACL controls access to the object itself.
pub(crate) const ACCESS: &[u8] = b"system.posix_acl_access";
/// The extended attribute of a directory whose ACL new objects inherit.
pub(crate) const DEFAULT: &[u8] = b"system.posix_acl_default";
/// The first bytes of an encoded ACL.
const VERSION: [u8; 4] = 2u32.to_le_bytes();

/// Whom an entry applies to, with Linux's numbers. Entries must come in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Tag {
    Owner = 0x01,
    /// The user that the entry's `id` names.
    User = 0x02,
    OwningGroup = 0x04,
    /// The group that the entry's `id` names.
    Group = 0x08,
    /// The most that any `User`, `OwningGroup` or `Group` entry can give.
    Mask = 0x10,
    Other = 0x20,
}

/// One rule of an ACL. It is encoded in 8 bytes: the tag, the permission and the id.
#[derive(Clone, Copy)]
struct Entry {
    tag: Tag,
    /// Read, write and execute, as 4, 2 and 1.
    permission: u16,
    /// A uid or a gid, for the tags `User` and `Group`.
    id: u32,
}

/// An access control list that is known to be valid.
#[derive(Clone)]
pub(crate) struct Acl(Vec<Entry>);

impl Acl {
    /// Decodes the value of an extended attribute. Fails with EINVAL unless it is a valid ACL.
    pub(crate) fn parse(value: &[u8]) -> Result<Self> {
        use Tag::*;
        let entry = |&[t0, t1, p0, p1, ref id @ ..]: &[u8; 8]| {
            let tags = [Owner, User, OwningGroup, Group, Mask, Other];
            let tag = tags.into_iter().find(|tag| *tag as u16 == u16::from_le_bytes([t0, t1]))?;
            let permission = Some(u16::from_le_bytes([p0, p1])).filter(|bits| *bits <= 7)?;
            Some(Entry { tag, permission, id: u32::from_le_bytes(*id) })
        };
        let (entries, rest) = value.strip_prefix(&VERSION).ok_or(Errno::INVAL)?.as_chunks();
        let entries: Vec<_> =
            entries.iter().map(entry).collect::<Option<_>>().ok_or(Errno::INVAL)?;
        let count = |tag| entries.iter().filter(|entry| entry.tag == tag).count();
        let valid = rest.is_empty()
            && entries.is_sorted_by_key(|entry| entry.tag)
            && [Owner, OwningGroup, Other].into_iter().all(|tag| count(tag) == 1)
            && (count(Mask) == 1 || entries.len() == 3);
        if valid { Ok(Self(entries)) } else { Err(Errno::INVAL.into()) }
    }

    /// The inverse of [`Self::parse`].
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut value = VERSION.to_vec();
        for entry in &self.0 {
            value.extend(
                [(entry.tag as u16).to_le_bytes(), entry.permission.to_le_bytes()].as_flattened(),
            );
            value.extend(entry.id.to_le_bytes());
        }
        value
    }

    /// Reads the ACL that is in the extended attribute `name`, if the object has it.
    fn load(
        cx: &mut Context<'_, '_>,
        id: ObjectId,
        attr: &Attr,
        name: &[u8],
    ) -> Result<Option<Self>> {
        if attr.xattr_bytes == 0 {
            return Ok(None);
        }
        xattr::get(cx.step, id, name)?.map(|value| Self::parse(&value)).transpose()
    }

    /// The ACL that controls access to an object, if it has one.
    pub(crate) fn access(
        cx: &mut Context<'_, '_>,
        id: ObjectId,
        attr: &Attr,
    ) -> Result<Option<Self>> {
        Self::load(cx, id, attr, ACCESS)
    }

    /// The ACL that objects inherit when they are created in a directory, if it has one.
    pub(crate) fn default(
        cx: &mut Context<'_, '_>,
        id: ObjectId,
        attr: &Attr,
    ) -> Result<Option<Self>> {
        Self::load(cx, id, attr, DEFAULT)
    }

    /// Whether the ACL has only the three required entries, so that a mode can say the same.
    pub(crate) fn is_plain(&self) -> bool {
        self.0.len() == 3
    }

    /// The position in a mode of the three bits that mirror the entry with this tag, if any do. The
    /// mode's group bits mirror the mask if there is one.
    fn shift(&self, tag: Tag) -> Option<u16> {
        debug_assert!(self.is_plain() || self.0.iter().any(|entry| entry.tag == Tag::Mask));
        let group_class = if self.is_plain() { Tag::OwningGroup } else { Tag::Mask };
        [(Tag::Owner, 6), (group_class, 3), (Tag::Other, 0)]
            .into_iter()
            .find(|(mirrored, _)| *mirrored == tag)
            .map(|(_, shift)| shift)
    }

    /// The nine permission bits of the mode that matches this ACL.
    pub(crate) fn mode(&self) -> u16 {
        self.0.iter().filter_map(|entry| Some(entry.permission << self.shift(entry.tag)?)).sum()
    }

    /// This ACL as it is after a `chmod` to `mode`.
    #[must_use]
    pub(crate) fn with_mode(&self, mode: u16) -> Self {
        let permission = |entry: &Entry| {
            self.shift(entry.tag).map_or(entry.permission, |shift| mode >> shift & 7)
        };
        Self(self.0.iter().map(|entry| Entry { permission: permission(entry), ..*entry }).collect())
    }

    /// Whether the ACL gives `wanted` to the user, who must not be the object's owner.
    pub(crate) fn allows(
        &self,
        cx: &Context<'_, '_>,
        owning_group: Gid,
        wanted: Permission,
    ) -> Result<bool> {
        let grants = |entry: &Entry| Permission(entry.permission).includes(wanted);
        let unmasked = self.0.iter().all(|entry| entry.tag != Tag::Mask || grants(entry));
        let mut in_a_group = false;
        for entry in &self.0 {
            match entry.tag {
                Tag::User if entry.id == cx.attachment.uid.0 => {
                    return Ok(grants(entry) && unmasked);
                }
                Tag::OwningGroup | Tag::Group => {
                    let member = cx.is_in_group(if entry.tag == Tag::Group {
                        Gid(entry.id)
                    } else {
                        owning_group
                    })?;
                    if member && grants(entry) {
                        return Ok(unmasked);
                    }
                    in_a_group |= member;
                }
                Tag::Other => return Ok(!in_a_group && grants(entry)),
                _ => {}
            }
        }
        Ok(false)
    }
}
