//! Extended attributes: who may read and set those of each prefix, and how setting an ACL changes
//! the mode. The rules are those of Linux.

use super::{
    access::{self, SETGID, STICKY},
    acl::{self, Acl},
    attributes::CAPABILITIES,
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

/// Whether the attribute must exist already in order to be set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    Any,
    /// XATTR_CREATE.
    Absent,
    /// XATTR_REPLACE.
    Present,
}

/// The class of an attribute, which its name's prefix gives.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Namespace {
    /// `user.`, which follows the file's permissions.
    User,
    /// `trusted.`, which only root may see or set.
    Trusted,
    /// `security.`, which anyone may read and only root may set.
    Security,
    /// The two POSIX ACLs, which anyone may read and only the owner may set.
    Acl,
}

impl Namespace {
    /// Classifies a name. An unknown prefix gives EOPNOTSUPP.
    fn of(name: Name<'_>) -> Result<Self> {
        require(name.len() <= xattr::NAME_BYTES_MAX, Errno::RANGE)?;
        let prefixes = [
            (&b"user."[..], Self::User),
            (b"trusted.", Self::Trusted),
            (b"security.", Self::Security),
        ];
        match prefixes.into_iter().find(|(prefix, _)| name.starts_with(prefix)) {
            Some((prefix, namespace)) => {
                require(name.len() > prefix.len(), Errno::INVAL).map(|()| namespace)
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
    if Namespace::of(name)? == Namespace::User {
        let attr = object::attr(cx.step, id)?;
        access::check(cx, id, &attr, Permission::READ)?;
    }
    Ok(xattr::get(cx.step, id, name)?.filter(|_| visible(name)).ok_or(Errno::NODATA)?)
}

/// Whether a request is for a removal. v9fs asks for one by replacing the value with an empty one.
fn removes(value_bytes: usize, condition: Condition) -> bool {
    value_bytes == 0 && condition == Condition::Present
}

/// Checks that the user may set or remove an attribute, and returns the object's `Attr`.
pub(crate) fn authorize(
    cx: &mut Context<'_, '_>,
    place: Place,
    name: Name<'_>,
    value_bytes: usize,
    condition: Condition,
) -> Result<Attr> {
    let (id, namespace) = (place.object()?, Namespace::of(name)?);
    let attr = object::attr(cx.step, id)?;
    match namespace {
        Namespace::User => {
            let guarded =
                attr.is_index() && attr.meta.mode & STICKY != 0 && !access::owns(cx, &attr);
            require(matches!(attr.kind, Kind::File | Kind::Index) && !guarded, Errno::PERM)?;
            access::check(cx, id, &attr, Permission::WRITE)?;
        }
        // Before a write, the client's kernel removes file capabilities in the name of the writer.
        Namespace::Security if name == CAPABILITIES && removes(value_bytes, condition) => {
            let may_change =
                access::owns(cx, &attr) || access::allows(cx, id, &attr, Permission::WRITE)?;
            require(may_change, Errno::PERM)?
        }
        Namespace::Trusted | Namespace::Security => require(cx.passes_checks(), Errno::PERM)?,
        Namespace::Acl => {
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

/// Sets an attribute. An empty value with [`Condition::Present`] removes it instead.
pub(crate) fn set(
    cx: &mut Context<'_, '_>,
    place: Place,
    name: Name<'_>,
    value: &[u8],
    condition: Condition,
) -> Result<()> {
    let (id, attr) = (place.object()?, authorize(cx, place, name, value.len(), condition)?);
    if Namespace::of(name)? == Namespace::Acl {
        // An empty value, or only the 4 bytes of the version, removes the ACL.
        let acl = (!matches!(value.len(), 0 | 4)).then(|| Acl::parse(value)).transpose()?;
        return set_acl(cx, id, &attr, name, acl);
    }
    Ok(xattr::set(cx.step, id, name, Some(value).filter(|_| !removes(value.len(), condition)))?)
}

/// Sets or removes an ACL. An access ACL also sets the mode's permission bits, and is not stored if
/// those say all that it does.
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
