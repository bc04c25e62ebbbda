//! CLIENT TRACKING and its relatives.

use slotwise_commands::args::{self, Keyword, Options};
use slotwise_commands::{Error, Outcome, Spec, commands, shown};

use super::{Mode, Tracker};
use crate::client::{ClientFlags, Clients};
use crate::dispatch::{Handler, Request};
use crate::{ClientId, Server};

pub(super) const COMMANDS: &[Spec<Handler>] = commands! { Connection;
    "client|tracking" -3 => tracking, [NOSCRIPT LOADING STALE SENTINEL],
        "ON|OFF [REDIRECT client-id] [PREFIX prefix ...] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
        "Has this connection told when keys that it may have cached change.";
    "client|caching" 3 => caching, [NOSCRIPT LOADING STALE SENTINEL],
        "YES|NO", "Says whether the next command's keys are tracked, under OPTIN or OPTOUT.";
    "client|getredir" 2 => getredir, [NOSCRIPT LOADING STALE SENTINEL],
        "", "Gives the connection that gets this one's invalidations.";
    "client|trackinginfo" 2 => trackinginfo, [NOSCRIPT LOADING STALE SENTINEL],
        "", "Describes how this connection tracks.";
};

#[derive(Default)]
struct Wishes<'a> {
    redirect: Option<ClientId>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
}

impl<'a> Wishes<'a> {
    fn parse(mut options: Options<'a>, clients: &Clients) -> Result<Self, Error> {
        let mut wishes = Wishes::default();
        while let Some(option) = options.keyword() {
            match option.as_bytes() {
                b"REDIRECT" if wishes.redirect.is_some() => {
                    return Err(Error::fixed("ERR A client can only redirect to a single other client"));
                }
                b"REDIRECT" => {
                    let missing = Error::fixed("ERR The client ID you want redirect to does not exist");
                    wishes.redirect = Some(clients.by_number(options.integer()?).ok_or(missing)?.id);
                }
                b"PREFIX" => wishes.prefixes.push(options.value()?),
                b"BCAST" => wishes.broadcast = true,
                b"OPTIN" => wishes.opt_in = true,
                b"OPTOUT" => wishes.opt_out = true,
                b"NOLOOP" => wishes.no_loop = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(wishes)
    }

    fn mode(&self, current: Option<Mode>) -> Result<Mode, Error> {
        let switch = |what: &str| {
            Err(Error::other(format_args!(
                "You can't switch {what} before disabling tracking for this client, and then re-enabling it with a \
                 different mode."
            )))
        };
        if !self.broadcast && !self.prefixes.is_empty() {
            return Err(Error::fixed("ERR PREFIX option requires BCAST mode to be enabled"));
        }
        if current.is_some_and(|mode| (mode == Mode::Broadcast) != self.broadcast) {
            return switch("BCAST mode on/off");
        }
        match (self.broadcast, self.opt_in, self.opt_out, current) {
            (true, false, false, _) => Ok(Mode::Broadcast),
            (true, ..) => Err(Error::fixed("ERR OPTIN and OPTOUT are not compatible with BCAST")),
            (_, true, true, _) => Err(Error::fixed("ERR You can't use both OPTIN and OPTOUT")),
            (_, true, _, Some(Mode::OptOut)) | (_, _, true, Some(Mode::OptIn)) => switch("OPTIN/OPTOUT mode"),
            (_, true, ..) => Ok(Mode::OptIn),
            (_, _, true, _) => Ok(Mode::OptOut),
            _ => Ok(Mode::Reads),
        }
    }

    /// A key under two of a client's prefixes would be reported twice.
    fn check_prefixes(&self, current: Option<&Tracker>) -> Outcome {
        for (index, &prefix) in self.prefixes.iter().enumerate() {
            let existing = current.into_iter().flat_map(|it| &it.prefixes).map(|other| ("an existing", &other[..]));
            let provided = self.prefixes[index + 1..].iter().map(|&other| ("another provided", other));
            let overlaps = |(_, other): &(_, &[u8])| other.starts_with(prefix) || prefix.starts_with(other);
            if let Some((which, other)) = existing.chain(provided).find(overlaps) {
                let (prefix, other) = (shown(prefix), shown(other));
                return Err(Error::other(format_args!(
                    "Prefix '{prefix}' overlaps with {which} prefix '{other}'. Prefixes for a single client must not \
                     overlap."
                )));
            }
        }
        Ok(())
    }
}

fn tracking(server: &mut Server, request: &mut Request) -> Outcome {
    let mut wishes = Wishes::parse(request.options(3), &server.clients)?;
    let client = &mut server.clients[request.client];
    if !args::on_or_off(request.arg(2))? {
        server.tracking.disable(client);
        return request.ok();
    }
    let mode = wishes.mode(client.tracker.as_ref().map(|tracker| tracker.mode))?;
    wishes.check_prefixes(client.tracker.as_deref())?;
    if mode == Mode::Broadcast && wishes.prefixes.is_empty() {
        wishes.prefixes.push(b"");
    }

    server.tracking.trackers += usize::from(client.tracker.is_none());
    let mut prefixes = client.tracker.take().map(|tracker| tracker.prefixes).unwrap_or_default();
    for prefix in wishes.prefixes {
        prefixes.insert(prefix.to_vec());
        server.tracking.prefixes.entry(prefix.to_vec()).or_default().clients.insert(client.id);
    }
    let Wishes { redirect, no_loop, .. } = wishes;
    client.tracker = Some(Box::new(Tracker { mode, redirect, redirect_is_broken: false, no_loop, prefixes }));
    request.ok()
}

fn caching(server: &mut Server, request: &mut Request) -> Outcome {
    let client = &mut server.clients[request.client];
    let tracker = client.tracker.as_ref().ok_or(Error::fixed(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    let (answer, mode, mode_name) = match Keyword::new(request.arg(2)).as_bytes() {
        b"YES" => ("YES", Mode::OptIn, "OPTIN"),
        b"NO" => ("NO", Mode::OptOut, "OPTOUT"),
        _ => return Err(Error::SYNTAX),
    };
    if tracker.mode != mode {
        let text = format!("CLIENT CACHING {answer} is only valid when tracking is enabled in {mode_name} mode.");
        return Err(Error::other(text));
    }
    client.flags.insert(ClientFlags::CACHING);
    request.ok()
}

fn getredir(server: &mut Server, request: &mut Request) -> Outcome {
    request.reply.integer(server.clients[request.client].tracker.as_deref().map_or(-1, Tracker::redirect_number));
    Ok(())
}

fn trackinginfo(server: &mut Server, request: &mut Request) -> Outcome {
    let client = &server.clients[request.client];
    let tracker = client.tracker.as_deref();
    let (mode, is_caching) = (tracker.map(|tracker| tracker.mode), client.is(ClientFlags::CACHING));
    let flags = [
        ("off", tracker.is_none()),
        ("on", tracker.is_some()),
        ("bcast", mode == Some(Mode::Broadcast)),
        ("optin", mode == Some(Mode::OptIn)),
        ("caching-yes", mode == Some(Mode::OptIn) && is_caching),
        ("optout", mode == Some(Mode::OptOut)),
        ("caching-no", mode == Some(Mode::OptOut) && is_caching),
        ("noloop", tracker.is_some_and(|tracker| tracker.no_loop)),
        ("broken_redirect", tracker.is_some_and(|tracker| tracker.redirect_is_broken)),
    ];
    let flags: Vec<_> = flags.into_iter().filter_map(|(name, applies)| applies.then_some(name)).collect();
    let reply = &mut *request.reply;
    reply.map(3);
    reply.bulk("flags");
    reply.set(flags.len());
    flags.into_iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("redirect");
    reply.integer(tracker.map_or(-1, Tracker::redirect_number));
    reply.bulk("prefixes");
    reply.bulks(tracker.into_iter().flat_map(|tracker| &tracker.prefixes).collect::<Vec<_>>());
    Ok(())
}
