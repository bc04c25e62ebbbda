//! A resource and its pods in the planner's terms, for the plugin, which has none of the operator's caches.

use k8s_openapi::api::core::v1::{Node, Pod};
use kube::ResourceExt;
use slotwise_api::RedisCluster;
use slotwise_plan::{Finding, Goal, Host, Inventory, MemberId};

use super::inventory::host;
use super::objects::Revisions;
use crate::blueprint::Blueprint;

pub struct Outline {
    pub goal: Goal,
    /// It knows nothing of volumes, and takes every worker to exist.
    pub inventory: Inventory,
    /// Why the operator would not take the spec.
    pub refusal: Option<Finding>,
}

impl Outline {
    pub fn of(resource: &RedisCluster, pods: &[Pod]) -> anyhow::Result<Outline> {
        let status = resource.status.clone().unwrap_or_default();
        let blueprint = Blueprint::new(resource, &status)?;
        let image = resource.spec.image.clone().or(status.default_image).unwrap_or_default();
        let (name, revisions) = (resource.name_any(), Revisions::new(resource, &blueprint, &image));

        let mut inventory = Inventory::default();
        for (member, pod) in pods.iter().filter_map(|pod| Some((MemberId::parse(&pod.name_any(), &name)?, pod))) {
            inventory.hosts.insert(member, host(pod, None, Some(&Node::default()), revisions.of(member.shard)));
            *inventory.sizes.entry(member.shard).or_default() += 1;
        }
        for shard in (0..blueprint.goal.shards).chain([MemberId::SENTINELS]) {
            let wanted = (0..blueprint.goal.size(shard)).map(|index| MemberId { shard, index });
            wanted.for_each(|member| _ = inventory.hosts.entry(member).or_insert_with(Host::default));
        }
        Ok(Outline { goal: blueprint.goal, inventory, refusal: blueprint.refusal })
    }
}
