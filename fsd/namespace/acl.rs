//! POSIX access control lists, kept as extended attributes in Linux's encoding.

use super::{context::Context, permission::Permission};
use crate::base::fault::Result;
use granta_store::{Gid, ObjectId, object::Attr, xattr};
use granta_wire::Errno;

pub(crate) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(crate) const DEFAULT: &[u8] = b"system.posix_acl_default";
const VERSION: [u8; 4] = 2u32.to_le_bytes();

/// In the order in which entries must come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Tag {
    Owner = 0x01,
    User = 0x02,
    OwningGroup = 0x04,
    Group = 0x08,
    Mask = 0x10,
    Other = 0x20,
}

#[derive(Clone, Copy)]
struct Entry {
    tag: Tag,
    permission: u16,
    id: u32,
}

#[derive(Clone)]
pub(crate) struct Acl(Vec<Entry>);

impl Acl {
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

    pub(crate) fn access(
        cx: &mut Context<'_, '_>,
        id: ObjectId,
        attr: &Attr,
    ) -> Result<Option<Self>> {
        Self::load(cx, id, attr, ACCESS)
    }

    /// What a directory gives to the objects made in it.
    pub(crate) fn default(
        cx: &mut Context<'_, '_>,
        id: ObjectId,
        attr: &Attr,
    ) -> Result<Option<Self>> {
        Self::load(cx, id, attr, DEFAULT)
    }

    /// Whether the permission bits alone say the same.
    pub(crate) fn is_plain(&self) -> bool {
        self.0.len() == 3
    }

    /// Where in the mode an entry shows, if it does.
    fn shift(&self, tag: Tag) -> Option<u16> {
        let group_class = if self.is_plain() { Tag::OwningGroup } else { Tag::Mask };
        [(Tag::Owner, 6), (group_class, 3), (Tag::Other, 0)]
            .into_iter()
            .find(|(own, _)| *own == tag)
            .map(|(_, shift)| shift)
    }

    pub(crate) fn mode(&self) -> u16 {
        self.0.iter().filter_map(|entry| Some(entry.permission << self.shift(entry.tag)?)).sum()
    }

    #[must_use]
    pub(crate) fn with_mode(&self, mode: u16) -> Self {
        let permission = |entry: &Entry| {
            self.shift(entry.tag).map_or(entry.permission, |shift| mode >> shift & 7)
        };
        Self(self.0.iter().map(|entry| Entry { permission: permission(entry), ..*entry }).collect())
    }

    /// Decides for a user who is not the owner.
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
