//! Places on a spherical Earth, the scores that stand for them, and the scores that an area can contain.
//!
//! A score is a cell in a grid of 2^26 by 2^26, with the bits of its column and row interleaved. So each cell of a
//! coarser grid is one range of scores.

use std::f64::consts::FRAC_PI_2;
use std::ops::Range;

const RADIUS_M: f64 = 6_372_797.560_856;
const MAX_LONGITUDE: f64 = 180.0;
/// Where the Web Mercator map ends.
const MAX_LATITUDE: f64 = 85.051_128_78;
const AXIS_BITS: u32 = 26;
const CELLS_AN_AXIS: f64 = (1 << AXIS_BITS) as f64;

/// In degrees.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

/// The column or row of a coordinate on an axis from `-max` to `max`.
fn cell(degrees: f64, max: f64) -> u32 {
    ((degrees + max) / (2.0 * max) * CELLS_AN_AXIS) as u32
}

fn middle_of(cell: u32, max: f64) -> f64 {
    let edge = |cell: f64| -max + cell / CELLS_AN_AXIS * (2.0 * max);
    ((edge(cell.into()) + edge(f64::from(cell) + 1.0)) / 2.0).clamp(-max, max)
}

/// Each mask keeps runs of bits half as long as the one before.
const RUNS: [u64; 6] = [
    0x0000_0000_FFFF_FFFF,
    0x0000_FFFF_0000_FFFF,
    0x00FF_00FF_00FF_00FF,
    0x0F0F_0F0F_0F0F_0F0F,
    0x3333_3333_3333_3333,
    0x5555_5555_5555_5555,
];

fn interleave(column: u32, row: u32) -> u64 {
    let spread = |bits: u32| (1..6).fold(u64::from(bits), |bits, step| (bits | bits << (32 >> step)) & RUNS[step]);
    spread(column) << 1 | spread(row)
}

fn even_bits(bits: u64) -> u32 {
    (0..5).rev().fold(bits & RUNS[5], |bits, step| (bits | bits >> (16 >> step)) & RUNS[step]) as u32
}

impl Point {
    pub fn is_on_map(self) -> bool {
        self.longitude.abs() <= MAX_LONGITUDE && self.latitude.abs() <= MAX_LATITUDE
    }

    pub fn score(self) -> u64 {
        interleave(cell(self.longitude, MAX_LONGITUDE), cell(self.latitude, MAX_LATITUDE))
    }

    /// The middle of the score's cell.
    pub fn of_score(score: f64) -> Point {
        let bits = score as u64;
        Point {
            longitude: middle_of(even_bits(bits >> 1), MAX_LONGITUDE),
            latitude: middle_of(even_bits(bits), MAX_LATITUDE),
        }
    }

    /// The standard geohash, whose grid reaches the poles. A score has no bits for the last of its 11 characters.
    pub fn geohash(self) -> [u8; 11] {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let bits = interleave(cell(self.longitude, MAX_LONGITUDE), cell(self.latitude, 90.0));
        std::array::from_fn(|index| match index {
            10 => ALPHABET[0],
            _ => ALPHABET[(bits >> (2 * AXIS_BITS as usize - 5 * (index + 1))) as usize % 32],
        })
    }

    /// By the haversine formula.
    pub fn meters_to(self, other: Point) -> f64 {
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return RADIUS_M * (to - from).abs();
        }
        let along = ((to - from) / 2.0).sin();
        2.0 * RADIUS_M * (along * along + from.cos() * to.cos() * across * across).sqrt().min(1.0).asin()
    }
}

/// In meters, around a center.
#[derive(Clone, Copy, Debug)]
pub(super) enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

impl Shape {
    /// The distance from the center to a point that lies inside.
    pub fn distance_if_inside(self, center: Point, point: Point) -> Option<f64> {
        match self {
            Shape::Circle { radius } => Some(center.meters_to(point)).filter(|&distance| distance <= radius),
            Shape::Box { width, height } => {
                let corner = Point { longitude: center.longitude, latitude: point.latitude };
                let is_inside = center.meters_to(corner) <= height / 2.0 && point.meters_to(corner) <= width / 2.0;
                is_inside.then(|| center.meters_to(point))
            }
        }
    }

    /// How far the shape reaches from its center, in degrees of longitude and of latitude.
    fn reach(self, center: Point) -> (f64, f64) {
        let latitude = center.latitude.to_radians().abs();
        // The angle whose sine this is, unless the shape goes all the way round.
        let angle =
            |arc: f64, cosine: f64| (arc < FRAC_PI_2 && arc.sin() < cosine).then(|| (arc.sin() / cosine).asin());
        let (across, along) = match self {
            Shape::Circle { radius } => (angle(radius / RADIUS_M, latitude.cos()), radius / RADIUS_M),
            Shape::Box { width, height } => {
                let along = height / 2.0 / RADIUS_M;
                let nearest_to_pole = (latitude + along).min(MAX_LATITUDE.to_radians());
                (angle(width / 4.0 / RADIUS_M, nearest_to_pole.cos()).map(|half| 2.0 * half), along)
            }
        };
        // Rounding must not shut out a point on the edge.
        const MARGIN: f64 = 1e-6;
        (across.map_or(2.0 * MAX_LONGITUDE, f64::to_degrees) + MARGIN, along.to_degrees() + MARGIN)
    }

    /// A few ranges of scores that hold every point of the shape. The center's comes first, so that a search that
    /// stops early finds near points.
    pub fn covering_scores(self, center: Point) -> Vec<Range<u64>> {
        let (across, along) = self.reach(center);
        let cells = |middle: f64, reach: f64, max: f64| {
            let (low, high) = ((middle - reach).max(-max), (middle + reach).min(max));
            (low <= high).then(|| (cell(low, max), cell(high, max)))
        };
        let rows = cells(center.latitude, along, MAX_LATITUDE).unwrap_or_default();
        // A shape that crosses the date line goes on at the other edge of the map.
        let turns = [-2.0 * MAX_LONGITUDE, 0.0, 2.0 * MAX_LONGITUDE];
        let columns = turns.map(|turn| cells(center.longitude + turn, across, MAX_LONGITUDE));

        // The finest grid in which the shape spans at most five cells each way.
        let widest = columns.iter().flatten().chain([&rows]).map(|(low, high)| high - low).max().unwrap_or(0);
        let shift = widest.max(2).ilog2() - 1;
        let coarse = |(low, high): (u32, u32)| low >> shift..=high >> shift;
        let mut covering: Vec<u64> = (columns.into_iter().flatten().flat_map(coarse))
            .flat_map(|column| coarse(rows).map(move |row| interleave(column, row)))
            .collect();
        covering.sort_unstable();
        covering.dedup();
        let runs = covering.chunk_by(|cell, next| cell + 1 == *next);
        let mut ranges: Vec<_> =
            runs.map(|run| run[0] << (2 * shift)..(run[0] + run.len() as u64) << (2 * shift)).collect();
        ranges.sort_by_key(|scores| !scores.contains(&center.score()));
        ranges
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_covering_scores_hold_every_point_of_a_shape() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut inside = 0;
        for _ in 0..3000 {
            let meters = 10_f64.powf(rng.f64() * 7.7);
            let shape = match rng.bool() {
                true => Shape::Circle { radius: meters },
                false => Shape::Box { width: meters * 3.0 * rng.f64(), height: meters * 3.0 * rng.f64() },
            };
            let mut near = |degrees: f64, spread: f64| degrees + (rng.f64() * 2.0 - 1.0) * spread;
            // Clamping puts many centers on the date line, and at the top and bottom of the map.
            let center = Point {
                longitude: near(0.0, 220.0).clamp(-MAX_LONGITUDE, MAX_LONGITUDE),
                latitude: near(0.0, 100.0).clamp(-MAX_LATITUDE, MAX_LATITUDE),
            };
            let covering = shape.covering_scores(center);
            assert!(covering.len() <= 50);
            for _ in 0..40 {
                let degrees = (meters / RADIUS_M).to_degrees() * 1.5;
                let longitude = near(center.longitude + 180.0, degrees / center.latitude.to_radians().cos());
                let latitude = near(center.latitude, degrees).clamp(-MAX_LATITUDE, MAX_LATITUDE);
                let score = Point { longitude: longitude.rem_euclid(360.0) - 180.0, latitude }.score();
                if shape.distance_if_inside(center, Point::of_score(score as f64)).is_some() {
                    assert!(covering.iter().any(|scores| scores.contains(&score)), "{shape:?} around {center:?}");
                    inside += 1;
                }
            }
        }
        assert!(inside > 20_000);
    }
}
