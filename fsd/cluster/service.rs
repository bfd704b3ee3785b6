//! Implements [`Cluster`], the trait through which the layers below reach this one.

use super::{
    collector::ClusterCollector, edges, membership::ClusterService, moving, purging, referrals,
    report, revoking, transactions, two_phase,
};
use crate::{
    base::fault::{Cancel, Result},
    services::{
        cluster::{Cluster, MakePortal},
        collector::CollectorFile,
    },
};
use granta_store::{
    ClientId, MemberId, ObjectId,
    draft::Draft,
    history::{lineage::Route, purge::Subjects, snapshot::Snapshot},
};
use granta_wire::{capability::Capability, control::Which, report::Purge};
use std::sync::Arc;

impl Cluster for ClusterService {
    fn is_member(&self) -> bool {
        self.membership.get().is_some()
    }

    fn disconnect(&self, client: ClientId) {
        let links = self.links.lock().remove(&client);
        links.iter().for_each(|links| links.close());
        self.server().iter().for_each(|server| referrals::end(server, client, None));
    }

    fn open_collector(&self, client: ClientId) -> Result<Box<dyn CollectorFile>> {
        Ok(Box::new(ClusterCollector::new(&self.server()?, client)?))
    }

    fn commit(
        &self,
        draft: Arc<Draft>,
        top: ObjectId,
        others: &[MemberId],
    ) -> Result<Option<String>> {
        transactions::commit(&self.server()?, draft, top, others)
    }

    fn survey(&self, shows_addresses: bool) -> Result<granta_wire::report::Cluster> {
        report::survey(&self.server()?, shows_addresses)
    }

    fn forget(&self, name: Vec<u8>) -> Result<()> {
        report::forget(&self.server()?, name)
    }

    fn move_tree(&self, top: ObjectId, name: &[u8], cancel: &Cancel) -> Result<()> {
        moving::send_tree(&self.server()?, top, name, cancel)
    }

    fn import(&self, capability: Capability, make: MakePortal<'_>) -> Result<()> {
        edges::import(&self.server()?, capability, make)
    }

    fn grant_issuer(&self, grant: &Which) -> Option<MemberId> {
        revoking::maker(&*self.server().ok()?, grant)
    }

    fn revoke(&self, maker: MemberId, grant: &Which) -> Result<()> {
        revoking::ask(&self.server()?, maker, grant)
    }

    fn create_snapshot(&self, name: &[u8]) -> Result<Snapshot> {
        two_phase::create_snapshot(&self.server()?, name)
    }

    fn delete_snapshot(&self, snapshot: &Snapshot) -> Result<()> {
        two_phase::delete_snapshot(&self.server()?, snapshot)
    }

    fn purge(&self, routes: &[Route], subjects: &Subjects, cancel: &Cancel) -> Result<Purge> {
        purging::purge(&self.server()?, routes, subjects, cancel)
    }
}
