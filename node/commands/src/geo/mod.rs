//! Geo commands, which keep places in a sorted set.

mod earth;
mod search;

use slotwise_resp::Reply;
use slotwise_store::SortedSet;

use self::earth::Point;
use self::search::{Form, georadius_keys, georadiusbymember_keys};
use crate::args::{self, Keyword};
use crate::sorted_set::{self, AddOptions};
use crate::{Call, Error, Handler, Outcome, Spec};

pub const COMMANDS: &[Spec<Handler>] = commands! { Geo;
    "geoadd" -5 => geoadd, [WRITE DENYOOM], "key [NX|XX] [CH] longitude latitude member [longitude latitude member ...]",
        "Sets the places of members, adding those that are new.", keys [at(1): RW UPDATE];
    "geopos" -2 => geopos, [READONLY], "key [member [member ...]]",
        "Gets the coordinates of members.", keys [at(1): RO ACCESS];
    "geohash" -2 => geohash, [READONLY], "key [member [member ...]]",
        "Gets the places of members as standard geohashes.", keys [at(1): RO ACCESS];
    "geodist" -4 => geodist, [READONLY], "key member1 member2 [M|KM|FT|MI]",
        "Measures how far apart two members are.", keys [at(1): RO ACCESS];
    "geosearch" -7 => |call| search::run(call, Form::Search), [READONLY],
        "key FROMMEMBER member|FROMLONLAT longitude latitude BYRADIUS radius unit|BYBOX width height unit [ASC|DESC] \
         [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
        "Finds the members in a circle or a box.", keys [at(1): RO ACCESS];
    "geosearchstore" -8 => |call| search::run(call, Form::SearchStore), [WRITE DENYOOM],
        "destination source FROMMEMBER member|FROMLONLAT longitude latitude BYRADIUS radius unit|BYBOX width height unit \
         [ASC|DESC] [COUNT count [ANY]] [STOREDIST]",
        "Saves the members in a circle or a box.", keys [at(1): OW UPDATE, at(2): RO ACCESS];
    "georadius" -6 => |call| search::run(call, Form::AroundPoint { may_store: true }), [WRITE DENYOOM],
        "key longitude latitude radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC] \
         [STORE key|STOREDIST key]",
        "Finds or saves the members around a point.",
        keys [at(1): RO ACCESS, after("STORE", 6): OW UPDATE, after("STOREDIST", 6): OW UPDATE], finder [georadius_keys];
    "georadius_ro" -6 => |call| search::run(call, Form::AroundPoint { may_store: false }), [READONLY],
        "key longitude latitude radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC]",
        "Finds the members around a point.", keys [at(1): RO ACCESS];
    "georadiusbymember" -5 => |call| search::run(call, Form::AroundMember { may_store: true }), [WRITE DENYOOM],
        "key member radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC] \
         [STORE key|STOREDIST key]",
        "Finds or saves the members around a member.",
        keys [at(1): RO ACCESS, after("STORE", 5): OW UPDATE, after("STOREDIST", 5): OW UPDATE],
        finder [georadiusbymember_keys];
    "georadiusbymember_ro" -5 => |call| search::run(call, Form::AroundMember { may_store: false }), [READONLY],
        "key member radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC]",
        "Finds the members around a member.", keys [at(1): RO ACCESS];
};

fn parse_point(longitude: &[u8], latitude: &[u8]) -> Result<Point, Error> {
    let point @ Point { longitude, latitude } =
        Point { longitude: args::float(longitude)?, latitude: args::float(latitude)? };
    if !point.is_on_map() {
        return Err(Error::other(format_args!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}")));
    }
    Ok(point)
}

/// The meters in a unit.
fn parse_unit(arg: &[u8]) -> Result<f64, Error> {
    match Keyword::new(arg).as_bytes() {
        b"M" => Ok(1.0),
        b"KM" => Ok(1000.0),
        b"FT" => Ok(0.3048),
        b"MI" => Ok(1609.34),
        _ => Err(Error::fixed("ERR unsupported unit provided. please use M, KM, FT, MI")),
    }
}

fn place_of(set: &SortedSet, member: &[u8]) -> Option<Point> {
    set.score(member).map(Point::of_score)
}

fn write_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        let text = format!("{degrees:.17}");
        reply.double_text(text.trim_end_matches('0').trim_end_matches('.'));
    }
}

fn write_distance(reply: &mut Reply, distance: f64) {
    reply.bulk(format!("{distance:.4}"));
}

fn geoadd(call: &mut Call) -> Outcome {
    let (mut options, mut places) = (AddOptions::default(), call.args_from(2));
    while let Some((word, rest)) = places.split_first() {
        match Keyword::new(word).as_bytes() {
            b"NX" => options.only_new = true,
            b"XX" => options.only_existing = true,
            b"CH" => options.count_changed = true,
            _ => break,
        }
        places = rest;
    }
    let (places @ [_, ..], []) = places.as_chunks() else { return Err(Error::SYNTAX) };
    if options.only_new && options.only_existing {
        return Err(Error::SYNTAX);
    }
    let entries = places
        .iter()
        .map(|&[longitude, latitude, member]| Ok((member, parse_point(longitude, latitude)?.score() as f64)));
    sorted_set::add(call, options, &entries.collect::<Result<Vec<_>, Error>>()?)
}

fn geopos(call: &mut Call) -> Outcome {
    describe_places(call, write_point, Reply::null_array)
}

fn geohash(call: &mut Call) -> Outcome {
    describe_places(call, |reply, point| reply.bulk(point.geohash()), Reply::null)
}

fn describe_places(call: &mut Call, found: fn(&mut Reply, Point), missing: fn(&mut Reply)) -> Outcome {
    let members = call.args_from(2);
    let set = call.db.read::<SortedSet>(call.arg(1))?;
    call.reply.array(members.len());
    for member in members {
        match set.and_then(|set| place_of(set, member)) {
            Some(point) => found(call.reply, point),
            None => missing(call.reply),
        }
    }
    Ok(())
}

fn geodist(call: &mut Call) -> Outcome {
    let unit = match call.args_from(4) {
        [] => 1.0,
        [unit] => parse_unit(unit)?,
        _ => return Err(Error::SYNTAX),
    };
    let (from, to) = (call.arg(2), call.arg(3));
    match call.db.read::<SortedSet>(call.arg(1))?.and_then(|set| place_of(set, from).zip(place_of(set, to))) {
        Some((from, to)) => write_distance(call.reply, from.meters_to(to) / unit),
        None => call.reply.null(),
    }
    Ok(())
}
