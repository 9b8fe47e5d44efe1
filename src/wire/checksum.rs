//! The Internet checksum (RFC 1071). A partial sum is a `u64` that is folded only at the end.

/// The sum of big-endian 16-bit words. Written so that the compiler turns it into vector code.
#[inline(always)]
pub fn sum(bytes: &[u8]) -> u64 {
    const LANES: usize = 16;
    // Lanes add whole 32-bit words and lose their carries; the sum of the high halves restores them.
    // That holds for up to 128 KiB, twice the largest datagram.
    let (mut whole, mut high) = ([0u32; LANES], [0u32; LANES]);
    let (blocks, rest) = bytes.as_chunks::<{ 4 * LANES }>();
    for block in blocks {
        for (lane, word) in block.as_chunks::<4>().0.iter().enumerate() {
            let word = u32::from_ne_bytes(*word);
            whole[lane] = whole[lane].wrapping_add(word);
            high[lane] = high[lane].wrapping_add(word >> 16);
        }
    }
    let halves =
        whole.iter().zip(&high).map(|(whole, high)| whole.wrapping_sub(high << 16).wrapping_add(*high));
    let mut total = u64::from(halves.fold(0, u32::wrapping_add));

    let (words, rest) = rest.as_chunks::<4>();
    total += words.iter().map(|word| u64::from(u32::from_ne_bytes(*word))).sum::<u64>();
    total += u64::from(u32::from_ne_bytes(match *rest {
        [a] => [a, 0, 0, 0],
        [a, b] => [a, b, 0, 0],
        [a, b, c] => [a, b, c, 0],
        _ => [0; 4],
    }));
    u16::from_be(fold(total)).into()
}

#[inline]
pub fn sum_words(words: &[u64; 4]) -> u64 {
    words.iter().map(|word| (word >> 32) + (word & 0xFFFF_FFFF)).sum()
}

#[inline]
pub fn fold(sum: u64) -> u16 {
    // Adding a word to its own rotation leaves the sum of its halves, with their carry, in the top half.
    let half = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (half.wrapping_add(half.rotate_left(16)) >> 16) as u16
}

/// The checksum for a field in which zero means "none".
#[inline]
pub fn finish_nonzero(sum: u64) -> u16 {
    match !fold(sum) {
        0 => 0xFFFF,
        checksum => checksum,
    }
}

/// Zero for bytes that hold their own correct checksum.
pub fn of(bytes: &[u8]) -> u16 {
    !fold(sum(bytes))
}
