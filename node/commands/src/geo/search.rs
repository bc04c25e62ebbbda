//! Finding the members in an area: GEOSEARCH, and the older commands that say the same in fixed positions.

use slotwise_resp::Reply;
use slotwise_resp::number::parse_f64;
use slotwise_store::{Event, SortedSet};

use super::earth::{Point, Shape};
use super::{parse_point, parse_unit, place_of, write_distance, write_point};
use crate::args::{self, Options};
use crate::{BadKeyCount, Call, Error, KeyFlags, Outcome, shown};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Search,
    SearchStore,
    AroundPoint { may_store: bool },
    AroundMember { may_store: bool },
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    NearestFirst,
    FarthestFirst,
}

#[derive(Default)]
struct Query<'a> {
    center: Option<Point>,
    is_around_member: bool,
    shape: Option<Shape>,
    /// The meters in the unit of the shape, in which distances are given back.
    unit: f64,
    order: Option<Order>,
    count: Option<usize>,
    /// Any `count` members will do, rather than the nearest.
    takes_any: bool,
    with_distance: bool,
    with_hash: bool,
    with_coordinates: bool,
    destination: Option<&'a [u8]>,
    stores_distance: bool,
}

struct Found<'a> {
    member: &'a [u8],
    score: f64,
    distance: f64,
}

pub(super) fn run(call: &mut Call, form: Form) -> Outcome {
    let (args, packing) = (call.args, call.packing());
    let set = call.db.read::<SortedSet>(args[if form == Form::SearchStore { 2 } else { 1 }])?;
    let query = Query::parse(args, form, set)?;
    let found = set.map(|set| query.search(set)).unwrap_or_default();
    let Some(destination) = query.destination else {
        query.write(call.reply, &found);
        return Ok(());
    };
    let entries =
        found.iter().map(|found| (found.member, if query.stores_distance { found.distance } else { found.score }));
    let result = SortedSet::from_entries(entries, &packing);
    let event = Event::sorted_set(if form == Form::SearchStore { "geosearchstore" } else { "georadiusstore" });
    call.reply.count(result.len());
    call.db.store(destination, result, event);
    Ok(())
}

impl<'a> Query<'a> {
    fn parse(args: &'a [&'a [u8]], form: Form, set: Option<&SortedSet>) -> Result<Self, Error> {
        let mut query = Query::default();
        let mut options = Options(&args[2..]);
        match form {
            Form::Search => {}
            Form::SearchStore => (query.destination, options) = (Some(args[1]), Options(&args[3..])),
            Form::AroundPoint { .. } => {
                query.center = Some(parse_point(options.value()?, options.value()?)?);
                query.read_circle(&mut options)?;
            }
            // Redis reads neither the member nor the radius when the key is missing.
            Form::AroundMember { .. } if set.is_none() => options = Options(&args[5..]),
            Form::AroundMember { .. } => {
                query.read_member(&mut options, set)?;
                query.read_circle(&mut options)?;
            }
        }

        let is_search = matches!(form, Form::Search | Form::SearchStore);
        let may_store = matches!(form, Form::AroundPoint { may_store: true } | Form::AroundMember { may_store: true });
        while let Some(word) = options.keyword() {
            let left = options.rest().len();
            match word.as_bytes() {
                b"WITHDIST" => query.with_distance = true,
                b"WITHHASH" => query.with_hash = true,
                b"WITHCOORD" => query.with_coordinates = true,
                b"ANY" => query.takes_any = true,
                b"ASC" => query.order = Some(Order::NearestFirst),
                b"DESC" => query.order = Some(Order::FarthestFirst),
                b"COUNT" => match usize::try_from(options.integer()?) {
                    Ok(count @ 1..) => query.count = Some(count),
                    _ => return Err(Error::fixed("ERR COUNT must be > 0")),
                },
                word @ (b"STORE" | b"STOREDIST") if may_store => {
                    (query.destination, query.stores_distance) = (Some(options.value()?), word == b"STOREDIST");
                }
                b"STOREDIST" if form == Form::SearchStore => query.stores_distance = true,
                b"FROMMEMBER" if is_search && (query.is_around_member || query.center.is_none()) => {
                    query.read_member(&mut options, set)?;
                }
                b"FROMLONLAT" if is_search && !query.is_around_member => {
                    query.center = Some(parse_point(options.value()?, options.value()?)?);
                }
                b"BYRADIUS" if is_search && left >= 2 && !matches!(query.shape, Some(Shape::Box { .. })) => {
                    query.read_circle(&mut options)?;
                }
                b"BYBOX" if is_search && left >= 3 && !matches!(query.shape, Some(Shape::Circle { .. })) => {
                    query.read_box(&mut options)?;
                }
                _ => return Err(Error::SYNTAX),
            }
        }

        if query.destination.is_some() && query.details() > 0 {
            let what = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            return Err(Error::other(format_args!(
                "{what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )));
        }
        let needs = |what| Error::other(format_args!("exactly one of {what} can be specified for {}", shown(args[0])));
        if is_search && query.center.is_none() && !query.is_around_member {
            return Err(needs("FROMMEMBER or FROMLONLAT"));
        }
        if is_search && query.shape.is_none() {
            return Err(needs("BYRADIUS and BYBOX"));
        }
        if query.takes_any && query.count.is_none() {
            return Err(Error::fixed("ERR the ANY argument requires COUNT argument"));
        }
        Ok(query)
    }

    fn read_member(&mut self, options: &mut Options, set: Option<&SortedSet>) -> Outcome {
        const NO_SUCH_MEMBER: Error = Error::fixed("ERR could not decode requested zset member");
        let member = options.value()?;
        self.center = set.map(|set| place_of(set, member).ok_or(NO_SUCH_MEMBER)).transpose()?;
        self.is_around_member = true;
        Ok(())
    }

    fn read_circle(&mut self, options: &mut Options) -> Outcome {
        let radius = parse_f64(options.value()?).ok_or(Error::fixed("ERR need numeric radius"))?;
        if radius < 0.0 {
            return Err(Error::fixed("ERR radius cannot be negative"));
        }
        self.unit = parse_unit(options.value()?)?;
        self.shape = Some(Shape::Circle { radius: radius * self.unit });
        Ok(())
    }

    fn read_box(&mut self, options: &mut Options) -> Outcome {
        let width = parse_f64(options.value()?).ok_or(Error::fixed("ERR need numeric width"))?;
        let height = parse_f64(options.value()?).ok_or(Error::fixed("ERR need numeric height"))?;
        if width < 0.0 || height < 0.0 {
            return Err(Error::fixed("ERR height or width cannot be negative"));
        }
        self.unit = parse_unit(options.value()?)?;
        self.shape = Some(Shape::Box { width: width * self.unit, height: height * self.unit });
        Ok(())
    }

    /// How many things are told of each member, besides its name.
    fn details(&self) -> usize {
        usize::from(self.with_distance) + usize::from(self.with_hash) + usize::from(self.with_coordinates)
    }

    fn search<'s>(&self, set: &'s SortedSet) -> Vec<Found<'s>> {
        let Some((center, shape)) = self.center.zip(self.shape) else { return Vec::new() };
        let count = self.count.unwrap_or(usize::MAX);
        let candidates = shape.covering_scores(center).into_iter().flat_map(|scores| {
            let start = set.partition_point(|_, score| score < scores.start as f64);
            set.range(start..set.len()).take_while(move |&(_, score)| score < scores.end as f64)
        });
        let inside = candidates.filter_map(|(member, score)| {
            let distance = shape.distance_if_inside(center, Point::of_score(score))? / self.unit;
            Some(Found { member, score, distance })
        });
        let mut found: Vec<_> = inside.take(if self.takes_any { count } else { usize::MAX }).collect();
        match self.order.or((self.count.is_some() && !self.takes_any).then_some(Order::NearestFirst)) {
            Some(Order::NearestFirst) => found.sort_by(|a, b| a.distance.total_cmp(&b.distance)),
            Some(Order::FarthestFirst) => found.sort_by(|a, b| b.distance.total_cmp(&a.distance)),
            None => {}
        }
        found.truncate(count);
        found
    }

    fn write(&self, reply: &mut Reply, found: &[Found]) {
        reply.array(found.len());
        for found in found {
            if self.details() > 0 {
                reply.array(1 + self.details());
            }
            reply.bulk(found.member);
            if self.with_distance {
                write_distance(reply, found.distance);
            }
            if self.with_hash {
                reply.integer(found.score as i64);
            }
            if self.with_coordinates {
                write_point(reply, Point::of_score(found.score));
            }
        }
    }
}

pub(super) fn georadius_keys(args: &[&[u8]], found: &mut dyn FnMut(usize, KeyFlags)) -> Result<(), BadKeyCount> {
    find_keys(args, 6, found);
    Ok(())
}

pub(super) fn georadiusbymember_keys(
    args: &[&[u8]],
    found: &mut dyn FnMut(usize, KeyFlags),
) -> Result<(), BadKeyCount> {
    find_keys(args, 5, found);
    Ok(())
}

/// Key specs see only the first STORE. The last one is what gets written, so permissions and routing must see them all.
fn find_keys(args: &[&[u8]], mut option: usize, found: &mut dyn FnMut(usize, KeyFlags)) {
    found(1, KeyFlags::RO | KeyFlags::ACCESS);
    while option + 1 < args.len() {
        if args::is(args[option], "STORE") || args::is(args[option], "STOREDIST") {
            option += 1;
            found(option, KeyFlags::OW | KeyFlags::UPDATE);
        }
        option += 1;
    }
}
