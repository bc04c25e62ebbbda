//! Who owns which keys, in the nodes' own words. Outside cluster mode, one primary owns every slot.

use std::time::Duration;

use futures::{StreamExt, stream};
use slotwise_access::Access;
use slotwise_plan::View;
use slotwise_replication::ReplOffset;
use slotwise_resp::{Slot, SlotSet};
use tokio::time::timeout;

use super::link::{Info, Link};
use super::{Member, Nodes};
use crate::{Failure, Outcome, Reason};

const ASKED_AT_ONCE: usize = 64;
/// A frozen replica must not hold up a backup that can do without it.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Layout {
    /// In the order of the members. Together they have each slot once, and no slot is half moved.
    pub shards: Vec<Shard>,
    pub is_cluster: bool,
    /// Why some members are neither primaries nor replicas in sync.
    pub absences: Vec<Failure>,
}

pub struct Shard {
    pub primary: Member,
    /// Those whose link is up.
    pub replicas: Vec<Member>,
    pub slots: SlotSet,
    /// How far the primary's stream of writes had come.
    pub offset: ReplOffset,
    pub memory_bytes: u64,
    /// The primary's process and epoch. A restart, a failover or a slot that comes back changes one of them.
    tenure: (String, u64),
}

impl Shard {
    pub fn run_id(&self) -> &str {
        &self.tenure.0
    }
}

struct Answer<'a> {
    member: &'a Member,
    info: Info,
    view: Option<View>,
}

impl Layout {
    pub async fn survey(nodes: &Nodes) -> Outcome<Layout> {
        let access = nodes.access()?;
        let answers = stream::iter(&nodes.members).map(async |member| {
            let silent = |_| Err(unsteady("it does not answer").about(&member.name));
            timeout(ANSWER_TIMEOUT, ask(member, &access)).await.unwrap_or_else(silent)
        });
        let (mut primaries, mut replicas, mut absences) = (Vec::new(), Vec::new(), Vec::new());
        for answer in answers.buffered(ASKED_AT_ONCE).collect::<Vec<_>>().await {
            match answer {
                Ok(answer) if answer.info.text("role") == "master" => primaries.push(answer),
                Ok(answer) if answer.info.text("master_link_status") == "up" => replicas.push(answer),
                Ok(answer) => absences.push(unsteady("it is not in sync with a primary").about(&answer.member.name)),
                Err(failure) => absences.push(failure),
            }
        }
        if let Some(moving) = primaries.iter().find(|it| it.view.as_ref().is_some_and(|it| !it.open_slots().is_empty()))
        {
            return Err(unsteady("it has slots that are half moved").about(&moving.member.name));
        }
        primaries.retain(|primary| !primary.slots().is_empty());
        check_ownership(&primaries, &absences)?;

        let shard = |primary: &Answer| Shard {
            primary: primary.member.clone(),
            replicas: replicas
                .iter()
                .filter(|it| it.history() == primary.history())
                .map(|it| it.member.clone())
                .collect(),
            slots: primary.slots(),
            offset: primary.info.offset(),
            memory_bytes: primary.info.number("used_memory"),
            tenure: (primary.info.text("run_id").to_owned(), primary.view.as_ref().map_or(0, |view| view.myself.epoch)),
        };
        let is_cluster = primaries.iter().any(|primary| primary.view.is_some());
        Ok(Layout { shards: primaries.iter().map(shard).collect(), is_cluster, absences })
    }

    /// For loading keys: a replica that missed them could be promoted later.
    pub async fn survey_all(nodes: &Nodes) -> Outcome<Layout> {
        let mut layout = Layout::survey(nodes).await?;
        layout.absences.pop().map_or(Ok(layout), Err)
    }

    /// Fails unless the same processes have owned the same slots since the survey.
    pub async fn confirm(&self, nodes: &Nodes) -> Outcome<()> {
        let now = Layout::survey(nodes).await?;
        let is_kept = |then: &Shard| now.shards.iter().any(|now| now.tenure == then.tenure && now.slots == then.slots);
        match self.shards.iter().find(|then| !is_kept(then)) {
            Some(then) => Err(unsteady("it restarted, or its role or slots changed").about(&then.primary.name)),
            None => Ok(()),
        }
    }
}

async fn ask<'a>(member: &'a Member, access: &Access) -> Outcome<Answer<'a>> {
    let mut link = Link::open(member, access).await?;
    let info = link.info().await?;
    if info.text("loading") == "1" {
        return Err(unsteady("it is loading its data").about(&member.name));
    }
    let mut view = None;
    if info.text("cluster_enabled") == "1" {
        let parsed = View::parse(link.call(&["CLUSTER", "NODES"]).await?.as_str().unwrap_or_default());
        view = Some(parsed.map_err(|error| unsteady(error).about(&member.name))?);
    }
    Ok(Answer { member, info, view })
}

impl Answer<'_> {
    fn slots(&self) -> SlotSet {
        self.view.as_ref().map_or_else(SlotSet::full, |view| view.myself.slots.clone())
    }

    fn history(&self) -> &str {
        self.info.text("master_replid")
    }
}

fn check_ownership(owners: &[Answer], absences: &[Failure]) -> Outcome<()> {
    let mut owned = SlotSet::new();
    for owner in owners {
        if !owned.intersection(&owner.slots()).is_empty() {
            return Err(unsteady("it claims the keys of another primary").about(&owner.member.name));
        }
        owned = owned.union(&owner.slots());
        // Addresses are reused, and a node of another cluster may well have the same slots.
        if let (Some(view), Some(first)) = (&owner.view, &owners[0].view)
            && first.peer(&view.myself.id).is_none()
        {
            return Err(unsteady(format_args!("{} does not know it", owners[0].member.name)).about(&owner.member.name));
        }
    }
    if owned.len() < Slot::COUNT {
        let cause = absences.first().map(|absence| format!("; {}", absence.message)).unwrap_or_default();
        return Err(unsteady(format_args!("no primary answers for {} slots{cause}", Slot::COUNT - owned.len())));
    }
    Ok(())
}

fn unsteady(cause: impl std::fmt::Display) -> Failure {
    Reason::ClusterUnsteady.because(cause)
}
