//! Making a PNG small enough for the width and the height that a client has room for.

use std::io::Cursor;

use anyhow::{Context, ensure};
use bytes::Bytes;
use chunkvault_base::cpu;
use chunkvault_base::memory::{Budget, Charge};
use futures_util::TryStreamExt;
use png::{BitDepth, Decoder, Encoder, Limits, Reader, Transformations};

use crate::server::app::App;
use crate::server::handlers::download::read_audited;
use crate::vault::{Code, Download, Result};

/// What every PNG starts with, up to its width and its height.
const START: &[u8] = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR";
const HEADER_BYTES: u64 = 29;
/// A few bytes can stand for any number of pixels, so this is what bounds the time.
const MAX_PIXELS: u64 = 200_000_000;
const MAX_CHANNELS: usize = 4;
/// What the decoder may take besides the pixels.
const DECODER_BYTES: usize = 8 << 20;
const MAX_PALETTE_BYTES: usize = 256 * 3;

/// A width and a height.
type Size = (u32, u32);
/// The sum of each channel over the pixels that a new one covers, and their number.
type Sums = ([u64; MAX_CHANNELS], u64);

fn pixels_in((width, height): Size) -> u64 {
    u64::from(width) * u64::from(height)
}

/// Returns a picture scaled down to fit within `bounds`. It gives none for one that fits already, or is no PNG.
pub async fn shrunk(app: &App, file: &Download, bounds: Size, memory: &Budget) -> Result<Option<Bytes>> {
    let header = app.vault()?.downloads.read(file, 0..file.size.min(HEADER_BYTES)).await?;
    let header = header.try_collect::<Vec<_>>().await?.concat();
    let Some(size) = size_in(&header) else { return Ok(None) };
    let Some(smaller) = fitted(size, bounds) else { return Ok(None) };
    if pixels_in(size) > MAX_PIXELS {
        return Code::TooLarge
            .fail(format!("a picture of over {MAX_PIXELS} pixels is not scaled; ask without a bound"));
    }

    let is_interlaced = header.last() != Some(&0);
    let charge = charge_for(file.size, size, smaller, is_interlaced, memory)?;
    let mut png = Vec::with_capacity(file.size as usize);
    let mut pieces = read_audited(app, file, 0..file.size).await?;
    while let Some(piece) = pieces.try_next().await? {
        png.extend_from_slice(&piece);
    }

    let work_bytes = png.len() + pixels_in(size) as usize;
    let scale = move || {
        let _charge = charge;
        scaled(&png, smaller)
    };
    match cpu::run_by_size(work_bytes, scale).await? {
        Ok(png) => Ok(Some(memory.cover(png.into()))),
        Err(cause) => Code::BadRequest.fail(format!("the picture cannot be scaled ({cause}); ask without a bound")),
    }
}

/// Only an interlaced picture is in memory whole. The smaller one is there twice: as pixels, and as a PNG.
fn charge_for(file_bytes: u64, size: Size, smaller: Size, is_interlaced: bool, memory: &Budget) -> Result<Charge> {
    let pixels = 2 * pixels_in(smaller) + if is_interlaced { pixels_in(size) } else { 0 };
    let sums_bytes = smaller.0 as usize * size_of::<Sums>();
    let bytes = pixels as usize * MAX_CHANNELS + sums_bytes + DECODER_BYTES;
    Ok(memory.charge(bytes.saturating_add(file_bytes.try_into().unwrap_or(usize::MAX)))?)
}

fn size_in(header: &[u8]) -> Option<Size> {
    let (width, height) = header.strip_prefix(START)?.split_first_chunk()?;
    Some((u32::from_be_bytes(*width), u32::from_be_bytes(*height.first_chunk()?)))
}

/// Returns the largest size of the same shape that is within the bounds, unless the picture is so already.
fn fitted((width, height): Size, (max_width, max_height): Size) -> Option<Size> {
    let factor = (f64::from(max_width) / f64::from(width)).min(f64::from(max_height) / f64::from(height));
    let scaled = |length: u32, max: u32| ((f64::from(length) * factor).round() as u32).clamp(1, max.max(1));
    (factor < 1.0).then(|| (scaled(width, max_width), scaled(height, max_height)))
}

fn scaled(png: &[u8], smaller: Size) -> anyhow::Result<Vec<u8>> {
    let mut decoder = Decoder::new_with_limits(Cursor::new(png), Limits { bytes: DECODER_BYTES });
    decoder.set_transformations(Transformations::normalize_to_color8());
    let mut reader = decoder.read_info()?;
    // The decoder panics on such a palette.
    let palette_bytes = reader.info().palette.as_ref().map_or(0, |palette| palette.len());
    ensure!(palette_bytes.is_multiple_of(3) && palette_bytes <= MAX_PALETTE_BYTES, "its palette is damaged");

    let (colours, _) = reader.output_color_type();
    let mut scaler = Scaler::new(reader.info().size(), smaller, colours.samples());
    each_row(&mut reader, &mut |row| scaler.add_row(row))?;

    let mut written = Vec::new();
    let mut encoder = Encoder::new(&mut written, smaller.0, smaller.1);
    encoder.set_color(colours);
    encoder.set_depth(BitDepth::Eight);
    let mut writer = encoder.write_header()?;
    writer.write_image_data(&scaler.pixels)?;
    writer.finish()?;
    Ok(written)
}

fn each_row(reader: &mut Reader<Cursor<&[u8]>>, visit: &mut dyn FnMut(&[u8])) -> anyhow::Result<()> {
    if reader.info().interlaced {
        let mut pixels = vec![0; reader.output_buffer_size().context("it is too large")?];
        let frame = reader.next_frame(&mut pixels)?;
        pixels.chunks(frame.line_size.max(1)).take(frame.height as usize).for_each(visit);
        return Ok(());
    }
    while let Some(row) = reader.next_row()? {
        visit(row.data());
    }
    Ok(())
}

/// Makes each new pixel the mean of those that it covers.
struct Scaler {
    size: Size,
    smaller: Size,
    channels: usize,
    added_rows: u64,
    /// For each pixel of the new row that is being made.
    sums: Vec<Sums>,
    pixels: Vec<u8>,
}

impl Scaler {
    fn new(size: Size, smaller: Size, channels: usize) -> Self {
        let pixels = Vec::with_capacity(pixels_in(smaller) as usize * channels);
        Self { size, smaller, channels, added_rows: 0, sums: vec![Sums::default(); smaller.0 as usize], pixels }
    }

    /// Returns the channel that says how opaque a pixel is, if there is one.
    fn alpha(&self) -> Option<usize> {
        self.channels.is_multiple_of(2).then(|| self.channels - 1)
    }

    fn add_row(&mut self, row: &[u8]) {
        let alpha = self.alpha();
        for (column, pixel) in (0..u64::from(self.size.0)).zip(row.chunks_exact(self.channels)) {
            let (sums, count) = &mut self.sums[(column * u64::from(self.smaller.0) / u64::from(self.size.0)) as usize];
            // The colour of a pixel counts only as far as it is seen.
            let weight = alpha.map_or(1, |alpha| u64::from(pixel[alpha]));
            for (channel, value) in pixel.iter().enumerate() {
                sums[channel] += u64::from(*value) * if Some(channel) == alpha { 1 } else { weight };
            }
            *count += 1;
        }

        let new_row_of = |row: u64| row * u64::from(self.smaller.1) / u64::from(self.size.1);
        let ends_new_row = new_row_of(self.added_rows + 1) != new_row_of(self.added_rows);
        self.added_rows += 1;
        if ends_new_row {
            self.end_row();
        }
    }

    fn end_row(&mut self) {
        let alpha = self.alpha();
        for (sums, count) in self.sums.iter_mut().map(std::mem::take) {
            let weight = alpha.map_or(count, |alpha| sums[alpha]);
            for (channel, sum) in sums[..self.channels].iter().enumerate() {
                let divisor = if Some(channel) == alpha { count } else { weight };
                self.pixels.push(sum.checked_div(divisor).unwrap_or(0) as u8);
            }
        }
    }
}
