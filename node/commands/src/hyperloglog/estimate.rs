//! The mathematics: which register an element raises, and how many elements a set of registers stands for.

const INDEX_BITS: u32 = 14;
pub const REGISTERS: usize = 1 << INDEX_BITS;

/// The highest rank that an element can have: one more than the hash bits that the index leaves.
const MAX_RANK: usize = 64 - INDEX_BITS as usize + 1;

/// The register that an element falls into, and the rank that it must then have at least.
pub fn observe(element: &[u8]) -> (usize, u8) {
    /// Part of the format: sketches that were made with another seed could not be merged with Redis's.
    const SEED: u64 = 0xadc8_3b19;

    let hash = murmur2::murmur64a(element, SEED);
    let zeros = (hash >> INDEX_BITS).trailing_zeros().min(MAX_RANK as u32 - 1);
    (hash as usize % REGISTERS, zeros as u8 + 1)
}

/// The improved raw estimator of Otmar Ertl, "New cardinality estimation algorithms for HyperLogLog sketches".
pub fn cardinality(registers: &[u8; REGISTERS]) -> i64 {
    let mut histogram = [0u32; 256];
    registers.iter().for_each(|&rank| histogram[usize::from(rank)] += 1);
    let (m, count) = (REGISTERS as f64, |rank: usize| f64::from(histogram[rank]));

    let saturated = m * tau(1.0 - count(MAX_RANK) / m);
    let ranked = (1..MAX_RANK).rev().fold(saturated, |sum, rank| (sum + count(rank)) / 2.0);
    let alpha = 0.5 / std::f64::consts::LN_2;
    (alpha * m * m / (ranked + m * sigma(count(0) / m))).round() as i64
}

/// x + Σ x^(2^k) · 2^(k-1), which corrects for the registers that are empty.
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let powers = std::iter::successors(Some(x * x), |power| Some(power * power));
    (0..64).zip(powers).fold(x, |sum, (k, power)| sum + power * 2f64.powi(k))
}

/// (1 - x - Σ (1 - x^(2^-k))² · 2^-k) / 3, which corrects for the registers that are full.
fn tau(x: f64) -> f64 {
    if x == 0.0 || x == 1.0 {
        return 0.0;
    }
    let roots = std::iter::successors(Some(x.sqrt()), |root| Some(root.sqrt()));
    (1..64).zip(roots).fold(1.0 - x, |sum, (k, root)| sum - (1.0 - root).powi(2) / 2f64.powi(k)) / 3.0
}
