//! Extended attributes: the rules of each name space, and the effect of an ACL on the mode.

use super::{
    access::{self, SETGID, STICKY},
    acl::{self, Acl},
    context::Context,
    permission::Permission,
    place::Place,
};
use crate::base::fault::{Result, require};
use granta_store::{
    ObjectId,
    object::{self, Attr, Kind},
    xattr,
};
use granta_wire::{Errno, Name};

/// What must be so of the attribute beforehand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    Any,
    Absent,
    Present,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Space {
    User,
    Trusted,
    Security,
    Acl,
}

impl Space {
    fn of(name: Name<'_>) -> Result<Self> {
        require(name.len() <= xattr::NAME_BYTES_MAX, Errno::RANGE)?;
        let prefixes = [
            (&b"user."[..], Self::User),
            (b"trusted.", Self::Trusted),
            (b"security.", Self::Security),
        ];
        match prefixes.into_iter().find(|(prefix, _)| name.starts_with(prefix)) {
            Some((prefix, space)) => {
                require(name.len() > prefix.len(), Errno::INVAL).map(|()| space)
            }
            None => require(matches!(name, acl::ACCESS | acl::DEFAULT), Errno::OPNOTSUPP)
                .map(|()| Self::Acl),
        }
    }
}

/// An attribute's value or, for the empty name, the names of all, each ended by a zero byte.
pub(crate) fn get(cx: &mut Context<'_, '_>, place: Place, name: Name<'_>) -> Result<Vec<u8>> {
    let Place::Object { id, .. } = place else {
        return require(name.is_empty(), Errno::NODATA).map(|()| Vec::new());
    };
    let is_superuser = cx.attachment.is_superuser();
    let visible = |name: &[u8]| is_superuser || !name.starts_with(b"trusted.");
    if name.is_empty() {
        let names = xattr::names(cx.step, id)?.into_iter().filter(|name| visible(name));
        return Ok(names.flat_map(|name| name.into_iter().chain([0])).collect());
    }
    if Space::of(name)? == Space::User {
        let attr = object::attr(cx.step, id)?;
        access::check(cx, id, &attr, Permission::READ)?;
    }
    Ok(xattr::get(cx.step, id, name)?.filter(|_| visible(name)).ok_or(Errno::NODATA)?)
}

/// Checks that the user may set or remove an attribute.
pub(crate) fn authorize(
    cx: &mut Context<'_, '_>,
    place: Place,
    name: Name<'_>,
    condition: Condition,
) -> Result<Attr> {
    let (id, space) = (place.object()?, Space::of(name)?);
    let attr = object::attr(cx.step, id)?;
    match space {
        Space::User => {
            let guarded =
                attr.is_index() && attr.meta.mode & STICKY != 0 && !access::owns(cx, &attr);
            require(matches!(attr.kind, Kind::File | Kind::Index) && !guarded, Errno::PERM)?;
            access::check(cx, id, &attr, Permission::WRITE)?;
        }
        Space::Trusted | Space::Security => require(cx.attachment.is_superuser(), Errno::PERM)?,
        Space::Acl => {
            require(attr.kind != Kind::Symlink, Errno::OPNOTSUPP)?;
            return require(access::owns(cx, &attr), Errno::PERM).map(|()| attr);
        }
    }
    match (condition, xattr::get(cx.step, id, name)?) {
        (Condition::Absent, Some(_)) => Err(Errno::EXIST.into()),
        (Condition::Present, None) => Err(Errno::NODATA.into()),
        _ => Ok(attr),
    }
}

/// Sets an attribute. An empty value removes one that must be present, which is how v9fs asks.
pub(crate) fn set(
    cx: &mut Context<'_, '_>,
    place: Place,
    name: Name<'_>,
    value: &[u8],
    condition: Condition,
) -> Result<()> {
    let (id, attr) = (place.object()?, authorize(cx, place, name, condition)?);
    if Space::of(name)? == Space::Acl {
        // A list with no entries is only its version.
        let acl = (!matches!(value.len(), 0 | 4)).then(|| Acl::parse(value)).transpose()?;
        return set_acl(cx, id, &attr, name, acl);
    }
    let removes = value.is_empty() && condition == Condition::Present;
    Ok(xattr::set(cx.step, id, name, Some(value).filter(|_| !removes))?)
}

fn set_acl(
    cx: &mut Context<'_, '_>,
    id: ObjectId,
    attr: &Attr,
    name: Name<'_>,
    mut acl: Option<Acl>,
) -> Result<()> {
    if name == acl::DEFAULT {
        require(attr.is_index() || acl.is_none(), Errno::ACCESS)?;
    } else if let Some(bits) = acl.as_ref().map(Acl::mode) {
        let kept = if attr.meta.mode & SETGID == 0 || cx.is_in_group(attr.meta.gid)? {
            0o7000
        } else {
            0o7000 & !SETGID
        };
        object::set_meta(cx.step, id, |meta, _| meta.mode = meta.mode & kept | bits)?;
        acl.take_if(|acl| acl.is_plain());
    }
    if acl.is_some() || xattr::get(cx.step, id, name)?.is_some() {
        xattr::set(cx.step, id, name, acl.map(|acl| acl.encode()).as_deref())?;
    }
    Ok(())
}
